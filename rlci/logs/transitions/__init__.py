"""From the rows of a transition log to counted transitions, or else to the returns of episodes."""
