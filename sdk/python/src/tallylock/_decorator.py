import inspect
from collections.abc import Callable

from tallylock._values import Keys


def keys_from_arguments(
    function: Callable[..., object], keys: Keys | Callable[..., Keys]
) -> Callable[..., Keys]:
    """A callable `keys` names the arguments of `function` that it needs, and gets them by name."""
    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise TypeError("a generator would run after its lock; lock inside it")
    if not callable(keys):
        return lambda *_, **__: keys
    signature = inspect.signature(function)
    wanted = inspect.signature(keys).parameters
    if missing := [name for name in wanted if name not in signature.parameters]:
        known = ", ".join(signature.parameters)
        raise TypeError(f"keys asks for {missing[0]!r}, but the arguments are: {known}")

    def keys_of(*args: object, **kwargs: object) -> Keys:
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        return keys(**{name: bound.arguments[name] for name in wanted})

    return keys_of
