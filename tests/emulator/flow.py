"""Finds where a kernel's threads pause for others to run, and what they must remember there.

A pause costs time, so there is one only where another thread could make a difference. All
positions are indices into `kernel.code`, and a pause comes just before its instruction.
"""

from collections import Counter

_MEETINGS = {"shfl", "vote", "bar"}
_POLLING_LOADS = {"volatile", "acquire", "relaxed"}


def is_meeting(instruction):
    """Whether it waits for the whole warp."""
    return instruction.opcode in _MEETINGS


def is_polling_load(instruction):
    return instruction.opcode == "ld" and not _POLLING_LOADS.isdisjoint(instruction.modifiers)


def pauses(kernel):
    """At warp operations, where a thread may spin, and between a load and any later store."""
    found = {
        at
        for at, each in enumerate(kernel.code)
        if is_meeting(each) or is_polling_load(each) or each.opcode in ("atom", "red", "nanosleep")
    }
    loads = [at for at, each in enumerate(kernel.code) if _shares_memory(each, "ld", "atom")]
    seen, frontier = set(), [after for at in loads for after in _successors(kernel, at)]
    while frontier:
        at = frontier.pop()
        if at in seen:
            continue
        seen.add(at)
        if _shares_memory(kernel.code[at], "st"):
            found.add(at)
        # A guard may skip the pause along with its instruction.
        if at not in found or kernel.code[at].guard:
            frontier += _successors(kernel, at)
    return found


def live_at(kernel, positions):
    """The registers whose values at any of these positions may be read later."""
    bits = {name: 1 << number for number, name in enumerate(kernel.registers)}

    def mask(names):
        return sum(bits.get(name, 0) for name in set(names))

    reads = [mask(each.reads) for each in kernel.code]
    overwrites = [0 if each.guard else mask(each.writes) for each in kernel.code]
    live, before = [0] * len(kernel.code), None
    while live != before:
        before = live.copy()
        for at in reversed(range(len(live))):
            for after in _successors(kernel, at):
                live[at] |= live[after] & ~overwrites[at]
            live[at] |= reads[at]
    return {name for name, bit in bits.items() if any(live[at] & bit for at in positions)}


def constants(kernel):
    """The registers that only ever hold one integer. They need not be remembered."""
    writes = Counter(name for each in kernel.code for name in each.writes)
    return {
        each.operands[0]: each.operands[1]
        for each in kernel.code
        if each.opcode == "mov"
        and writes[each.operands[0]] == 1
        and each.operands[1].lstrip("-").isdigit()
    }


def _shares_memory(instruction, *opcodes):
    private_or_constant = {"param", "local", "nc"}
    return instruction.opcode in opcodes and private_or_constant.isdisjoint(instruction.modifiers)


def _successors(kernel, at):
    instruction = kernel.code[at]
    jumps = [kernel.labels[instruction.operands[0]]] if instruction.opcode == "bra" else []
    falls_through = instruction.guard or instruction.opcode not in ("bra", "ret", "exit", "trap")
    return [*jumps, at + 1] if falls_through else jumps
