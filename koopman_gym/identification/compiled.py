"""Calls the functions of `kernel`, each compiled on first use."""

from typing import Any

from koopman_gym.compiler.jit import compile_for, header, module_text

_FUNCTIONS: dict[str, Any] = {}


def call_kernel(name: str, *arguments: Any) -> None:
    if name not in _FUNCTIONS:
        source = header(fused=False) + module_text("koopman_gym.identification", "kernel")
        _FUNCTIONS[name] = compile_for(source, name, arguments)
    _FUNCTIONS[name](*arguments)
