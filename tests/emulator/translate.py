"""Turns a parsed kernel into C++: one function, which takes a warp's lanes to their next pause.

Each lane is a coroutine with no stack. Registers that outlive a pause are in its `Thread`, and the
rest are local variables, so that switching lanes is one jump.
"""

import re

from tests.emulator import flow
from tests.emulator.instructions import TYPES, meaning
from tests.emulator.ptx import UnsupportedError

_TEMPLATE = """\
#include "instructions.h"

struct Thread {{
  int resume;  // As a distance from `start`.
  {kept}
  {depot}
}};

static void advance(Warp& warp, Site* sites, const char* parameters) {{
  {temporaries}
  Thread* const threads = static_cast<Thread*>(warp.threads);
  const u32 order = warp.order;
  u32 arrived = 0;
  for (u32 turns = warp.turns(); turns; turns &= turns - 1) {{
    const u32 lane = __builtin_ctz(turns) ^ order;
    Thread& self = threads[lane];
    goto *((char*)&&start + self.resume);
  start:
{body}
  }}
  warp.waiting |= arrived;
}}

static const Parameter layout[] = {{{layout}{{0, 0}}}};
extern "C" const Kernel kernel = {{"{name}", advance, sizeof(Thread), {sites}, layout}};
"""
_GEOMETRY = {
    "tid": "warp.thread_index(lane)",
    "ntid": "warp.block_size",
    "ctaid": "warp.block_index",
    "nctaid": "warp.grid_size",
}


def translate(kernel):
    pauses = flow.pauses(kernel)
    scope = Scope(kernel, flow.live_at(kernel, pauses))
    targets = set(kernel.labels.values())
    lines = []
    for at, instruction in enumerate(kernel.code):
        code = meaning(instruction, scope)
        if at in pauses:
            code = f"self.resume = (char*)&&on_{at} - (char*)&&start; continue; on_{at}: {code}"
        if flow.is_meeting(instruction):
            code = f"{_arrival(instruction, scope)} {code}"
        if instruction.guard:
            code = f"if ({scope.read(instruction.guard, 'pred')}) {{ {code} }}"
        lines.append(f"at_{at}: {code}" if at in targets else code)
    return _TEMPLATE.format(
        name=kernel.name,
        kept=scope.declarations(scope.used & scope.kept),
        temporaries=scope.declarations(scope.used - scope.kept),
        depot=f"alignas(16) char depot[{kernel.depot.size}];" if kernel.depot.size else "",
        body="\n".join(lines),
        layout="".join(f"{{{at}, {size}}}, " for at, size in kernel.parameters.variables.values()),
        sites=scope.sites,
    )


def _arrival(instruction, scope):
    offer = "0" if instruction.opcode == "bar" else scope.read(instruction.operands[1], "u32")
    mask = scope.read(instruction.operands[-1], "u32")
    return f"warp.offer(lane, {mask}, {offer}); arrived |= 1u << lane;"


class Scope:
    """Spells a kernel's operands in C++, and notes which registers and check sites that takes."""

    def __init__(self, kernel, kept):
        self.kernel = kernel
        self.kept = kept
        self.constants = flow.constants(kernel)
        self.used = set()
        self.sites = 0

    def read(self, operand, kind):
        if operand.startswith("!"):
            return f"!{self.read(operand[1:], 'pred')}"
        return f"as<{TYPES[kind]}>({self._value(self.constants.get(operand, operand))})"

    def write(self, operand, kind, value):
        if operand == "_" or operand in self.constants:
            return ""
        return f"assign({self._register(operand)}, {TYPES[kind]}({value}));"

    def label(self, name):
        return f"at_{self.kernel.labels[name]}"

    def pointer(self, instruction, operand, size):
        """The place that `operand` names, once it has been checked."""
        base, _, offset = operand.strip("[]").partition("+")
        address = f"{self.read(base, 'u64')} + {offset or 0}"
        if "param" in instruction.modifiers:
            return f"(char*)({address})"
        site = f'warp, sites[{self.sites}], lane, "{instruction.text}"'
        self.sites += 1
        if self.kernel.depot.size and "global" not in instruction.modifiers:
            return f"checked_or_local<{size}>({address}, self.depot, {site})"
        return f"checked<{size}>({address}, {site})"

    def declarations(self, names):
        kinds = self.kernel.registers
        return " ".join(f"{TYPES[kinds[name]]} {_identifier(name)};" for name in sorted(names))

    def _register(self, name):
        if self.kernel.registers.get(name) not in TYPES:
            raise UnsupportedError(name)
        self.used.add(name)
        return f"self.{_identifier(name)}" if name in self.kept else _identifier(name)

    def _value(self, operand):
        if re.fullmatch(r"0[fd][0-9A-F]+", operand):
            return f"0x{operand[2:]}ull"
        if re.fullmatch(r"-?(\d+|0x[0-9A-Fa-f]+)U?", operand):
            return f"{operand.removesuffix('U')}ull"
        if special := re.fullmatch(r"%(n?tid|n?ctaid)\.([xyz])", operand):
            return f"{_GEOMETRY[special[1]]}.{special[2]}"
        if operand in self.kernel.parameters.variables:
            return f"u64(parameters + {self.kernel.parameters.variables[operand][0]})"
        if operand in self.kernel.depot.variables:
            return f"u64(self.depot + {self.kernel.depot.variables[operand][0]})"
        return {"%laneid": "lane", "WARP_SZ": "32"}.get(operand) or self._register(operand)


def _identifier(register):
    return register.replace("%", "r_") if register.startswith("%") else f"named_{register}"
