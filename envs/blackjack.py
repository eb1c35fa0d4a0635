"""The exact transition table of Gymnasium's Blackjack, which ships without one."""

from collections import defaultdict
from functools import cache
from itertools import product

from rlci.envs.table import TransitionTable

_CARDS = {card: (4 if card == 10 else 1) / 13 for card in range(1, 11)}
#: The dealer's scores for going over 21, and for 21 with two cards.
_BUST, _NATURAL = 0, 22
_STATES = list(product(range(32), range(11), range(2)))

#: A hand's total, and whether it has an ace that counts 11.
Hand = tuple[int, int]


def blackjack_table(*, sab: bool, natural: bool) -> TransitionTable:
    """Return the table over (player's total, dealer's card, usable ace), from an endless deck.

    One observation is not Markov. A soft 21 is a natural if it was dealt, and not if it was
    reached by hitting, and a natural can pay more. Sticking there gets the mean over both, in the
    proportions of uniform behaviour. Only the stick value of a soft 21, and the hit values that
    lead to it, depend on that choice.
    """
    dealt: dict[Hand, float] = defaultdict(float)
    for (first, p), (second, q) in product(_CARDS.items(), repeat=2):
        dealt[_draw(_draw((0, 0), first), second)] += p * q
    # The expected visits to each soft hand per game, when the player hits half of the time.
    reached = dict(dealt)
    for total in range(12, 21):
        for card, chance in _CARDS.items():
            if (hand := _draw((total, 1), card))[1]:
                reached[hand] += reached[total, 1] * chance / 2
    natural_share = dealt[21, 1] / reached[21, 1]

    nested = {}
    for state in _STATES:
        total, shown, ace = state
        if total > 21 or total < 2 + 9 * ace or shown == 0:  # A live game never shows these.
            nested[state] = [[(1.0, state, 0.0, True)]] * 2
            continue
        share = natural_share if (total, ace) == (21, 1) else 0.0
        stick = [
            (weight * chance, state, _payout(total, score, is_natural, sab, natural), True)
            for is_natural, weight in ((True, share), (False, 1 - share))
            for score, chance in _dealer_scores(_draw((0, 0), shown), 1).items()
        ]
        hands = [(chance, *_draw((total, ace), card)) for card, chance in _CARDS.items()]
        hit = [(p, (new, shown, soft), -1.0 * (new > 21), new > 21) for p, new, soft in hands]
        nested[state] = [stick, hit]
    start = [dealt.get((total, ace), 0) * _CARDS.get(shown, 0) for total, shown, ace in _STATES]
    return TransitionTable.from_nested(nested, _STATES, [0, 1], start)


def _draw(hand: Hand, card: int) -> Hand:
    hard = hand[0] - 10 * hand[1] + card
    usable = (hand[1] or card == 1) and hard <= 11
    return hard + 10 * usable, int(usable)


@cache
def _dealer_scores(hand: Hand, cards: int) -> dict[int, float]:
    """Return the probability of each final score, for a dealer who holds so many `cards`."""
    if hand[0] >= 17:
        return {_BUST if hand[0] > 21 else _NATURAL if (hand[0], cards) == (21, 2) else hand[0]: 1}
    scores: dict[int, float] = defaultdict(float)
    for card, chance in _CARDS.items():
        for score, then in _dealer_scores(_draw(hand, card), cards + 1).items():
            scores[score] += chance * then
    return scores


def _payout(total: int, dealer: int, is_natural: bool, sab: bool, natural: bool) -> float:
    if sab and is_natural and dealer != _NATURAL:
        return 1.0
    outcome = float((total > min(dealer, 21)) - (total < min(dealer, 21)))
    return 1.5 if natural and not sab and is_natural and outcome == 1 else outcome
