"""Telling which library an object comes from, without importing that library."""


def comes_from(value: object, *modules: str) -> bool:
    """Whether a class of `value` is defined in one of `modules`, which need not be installed."""
    prefixes = tuple(f"{module}." for module in modules)
    # A compiled class may name no module, as in Box2D.
    homes = (getattr(base, "__module__", "") for base in type(value).__mro__)
    return any(f"{home}.".startswith(prefixes) for home in homes)


def is_module(value: object) -> bool:
    """Whether `value` is a torch module."""
    return comes_from(value, "torch.nn.modules.module")
