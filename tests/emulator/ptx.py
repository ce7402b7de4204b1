"""Parses one kernel out of a PTX module."""

import re
from dataclasses import dataclass, field

_NAME = re.compile(r"[%\w$.]+")
# A label or a statement. The braces of a scope are skipped, as registers are hoisted out of it.
_STATEMENT = re.compile(r"([\w$]+):(?!:)|([^\s{};][^;]*);")
_INSTRUCTION = re.compile(r"(?:@(\S+)\s+)?([\w.:]+)\s*(.*)", re.DOTALL)
_VARIABLE = re.compile(r"(?:\.align (\d+) )?\.[bsuf](\d+) (?:\.ptr.* )?([\w$]+)(?:\[(\d+)\])?$")
_WITHOUT_RESULT = {"st", "red", "bra", "bar", "nanosleep"}


class NoSuchKernelError(LookupError):
    pass


class UnsupportedError(NotImplementedError):
    def __init__(self, what):
        super().__init__(f"The CUDA emulator does not support the PTX `{what}`.")


@dataclass
class Instruction:
    text: str
    guard: str | None  # A predicate, perhaps after "!".
    opcode: str
    modifiers: list[str]
    operands: list[str]

    @property
    def writes(self):
        return [] if self.opcode in _WITHOUT_RESULT else _NAME.findall("".join(self.operands[:1]))

    @property
    def reads(self):
        sources = self.operands[0 if self.opcode in _WITHOUT_RESULT else 1 :]
        return _NAME.findall(" ".join([self.guard or "", *sources]))


@dataclass
class Space:
    """Variables laid out one after another: the parameters, or a thread's local memory."""

    variables: dict[str, tuple[int, int]] = field(default_factory=dict)  # Offset and size.
    size: int = 0

    def declare(self, declaration):
        if not (match := _VARIABLE.search(declaration.strip())):
            raise UnsupportedError(declaration)
        alignment, bits, name, count = match.groups()
        item_size = int(bits) // 8
        offset = self.size + -self.size % int(alignment or item_size)
        size = item_size * int(count or 1)
        self.variables[name] = (offset, size)
        self.size = offset + size


@dataclass
class Kernel:
    name: str
    parameters: Space = field(default_factory=Space)
    depot: Space = field(default_factory=Space)
    registers: dict[str, str] = field(default_factory=dict)  # Their types.
    labels: dict[str, int] = field(default_factory=dict)  # The instructions they stand before.
    code: list[Instruction] = field(default_factory=list)


def parse(module, name):
    module = re.sub(r"//.*|^\s*\.loc\s.*", "", module, flags=re.MULTILINE)
    header = re.search(rf"\.entry {re.escape(name)}\(([^)]*)\)[^{{]*", module)
    if not header:
        raise NoSuchKernelError(name)
    kernel = Kernel(name)
    for declaration in header[1].split(".param")[1:]:
        kernel.parameters.declare(declaration.strip().rstrip(","))
    for label, statement in _STATEMENT.findall(_braced(module[header.end() :])):
        if label:
            kernel.labels[label] = len(kernel.code)
        else:
            _add_statement(kernel, " ".join(statement.split()))
    # Running off the end is a return.
    _add_statement(kernel, "ret")
    return kernel


def _braced(text):
    depth = 0
    for brace in re.finditer(r"[{}]", text):
        depth += 1 if brace[0] == "{" else -1
        if depth == 0:
            return text[: brace.end()]
    raise UnsupportedError("{ with no }")


def _add_statement(kernel, text):
    if declaration := re.fullmatch(r"\.reg ?\.(\w+) (.*)", text):
        kind, names = declaration.groups()
        for stem, count in re.findall(r"([%\w$]+)(?:<(\d+)>)?", names):
            for name in [f"{stem}{n}" for n in range(int(count))] if count else [stem]:
                if kernel.registers.setdefault(name, kind) != kind:
                    raise UnsupportedError(text)
    elif text.startswith(".local"):
        kernel.depot.declare(text)
    elif not text.startswith(".pragma"):
        guard, operation, rest = _INSTRUCTION.fullmatch(text).groups()
        opcode, *modifiers = operation.split(".")
        operands = re.findall(r"\{[^}]*\}|[^,]+", rest.replace(" ", ""))
        kernel.code.append(Instruction(text, guard, opcode, modifiers, operands))
