from rlci.core.masks import MASK_KEY, as_mask, mask_method, offered_mask, read_mask  # noqa  # TEMPORARY
