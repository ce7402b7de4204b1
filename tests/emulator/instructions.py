"""What each PTX instruction means, as C++ that uses native/instructions.h.

An opcode or a modifier that is not listed here is refused, so that nothing is silently misread.
"""

from tests.emulator import flow
from tests.emulator.ptx import UnsupportedError

TYPES = {
    **{f"{sign}{bits}": f"{sign}{bits}" for sign in "su" for bits in (8, 16, 32, 64)},
    **{f"b{bits}": f"u{bits}" for bits in (8, 16, 32, 64)},
    "f16": "u16",
    "f32": "float",
    "f64": "double",
    "pred": "bool",
}

# Approximations are computed exactly, which is within their error bounds.
_ROUNDING = {"rn", "approx", "full"}
_MEMORY = {
    *("global", "local", "param", "v2", "v4", "nc", "ca", "cg", "cs", "cv", "lu", "wb", "wt"),
    *("volatile", "relaxed", "acquire", "release", "acq_rel", "cta", "gpu", "sys"),
}

# {0}, {1}... are the sources. They have the instruction's type, unless _SOURCE_TYPES gives one.
_FORMULAS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "mul.lo": "{0} * {1}",
    "mul.hi": "high_product({0}, {1})",
    "mad.lo": "{0} * {1} + {2}",
    "mad.hi": "high_product({0}, {1}) + {2}",
    "fma": "fused({0}, {1}, {2})",
    "div": "quotient({0}, {1})",
    "rem": "remainder_of({0}, {1})",
    "rcp": "1 / {0}",
    "sqrt": "__builtin_sqrt({0})",
    "rsqrt": "1 / __builtin_sqrt({0})",
    "ex2": "__builtin_exp2({0})",
    "lg2": "__builtin_log2({0})",
    "neg": "-{0}",
    "abs": "{0} <= 0 ? 0 - {0} : {0}",
    "copysign": "__builtin_copysign({1}, {0})",
    "min": "least({0}, {1})",
    "max": "greatest({0}, {1})",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "not": "inverted({0})",
    "shl": "shift_left({0}, {1})",
    "shr": "shift_right({0}, {1})",
    "shf.l.wrap": "(u64({1}) << 32 | {0}) << ({2} & 31) >> 32",
    "shf.r.wrap": "(u64({1}) << 32 | {0}) >> ({2} & 31)",
    "bfe": "extract_bits({0}, {1}, {2})",
    "bfi": "insert_bits({0}, {1}, {2}, {3})",
    "prmt": "permute_bytes({0}, {1}, {2})",
    "popc": "__builtin_popcountll({0})",
    "clz": "{0} ? __builtin_clzll({0}) - 64 + 8 * sizeof({0}) : 8 * sizeof({0})",
    "selp": "{2} ? {0} : {1}",
    "mov": "{0}",
    # All spaces share the host's addresses.
    **{f"cvta.{space}": "{0}" for space in ("global", "local", "to.global", "to.local")},
}
_SOURCE_TYPES = {
    "shl": {1: "u32"},
    "shr": {1: "u32"},
    "bfe": {1: "u8", 2: "u8"},
    "bfi": {2: "u8", 3: "u8"},
    "selp": {2: "pred"},
}
_COMPARISONS = {
    "eq": "{0} == {1}",
    "ne": "{0} < {1} || {0} > {1}",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "gt": "{0} > {1}",
    "ge": "{0} >= {1}",
    "lo": "{0} < {1}",
    "ls": "{0} <= {1}",
    "hi": "{0} > {1}",
    "hs": "{0} >= {1}",
    # These also hold if either side is NaN.
    "equ": "!({0} < {1} || {0} > {1})",
    "neu": "{0} != {1}",
    "ltu": "!({0} >= {1})",
    "leu": "!({0} > {1})",
    "gtu": "!({0} <= {1})",
    "geu": "!({0} < {1})",
    "nan": "{0} != {0} || {1} != {1}",
    "num": "{0} == {0} && {1} == {1}",
}
_ATOMICS = {
    **{name: _FORMULAS[name] for name in ("add", "min", "max", "and", "or", "xor")},
    "exch": "{1}",
    "cas": "{0} == {1} ? {2} : {0}",
    "inc": "{0} >= {1} ? 0 : {0} + 1",
}
_VOTES = {"ballot": "warp.ballot()", "any": "warp.ballot()", "all": "warp.ballot() == warp.met"}
_TO_WHOLE = {"rzi": "trunc", "rni": "nearbyint", "rmi": "floor", "rpi": "ceil"}


def meaning(instruction, scope):
    kinds = [each for each in instruction.modifiers if each in TYPES]
    # The runtime flushes subnormals throughout a kernel, which leaves `ftz` nothing to add.
    options = [each for each in instruction.modifiers if each not in TYPES and each != "ftz"]
    rule = _RULES.get(instruction.opcode, _arithmetic)
    try:
        return rule(instruction, scope, kinds, options)
    except (LookupError, ValueError) as error:  # It has a form that no table or rule has.
        raise UnsupportedError(instruction.text) from error


def _arithmetic(instruction, scope, kinds, options):
    (kind,), (result, *sources) = kinds, instruction.operands
    if kind == "f16":
        raise UnsupportedError(instruction.text)
    if options == ["wide"]:
        wide = f"{kind[0]}{2 * _bits(kind)}"
        a, b = (scope.read(source, kind) for source in sources[:2])
        addend = scope.read(sources[2], wide) if instruction.opcode == "mad" else 0
        return scope.write(result, wide, f"{wide}({a}) * {b} + {addend}")
    name = ".".join([instruction.opcode, *(each for each in options if each not in _ROUNDING)])
    special = _SOURCE_TYPES.get(name, {})
    values = [scope.read(source, special.get(at, kind)) for at, source in enumerate(sources)]
    return scope.write(result, kind, _FORMULAS[name].format(*values))


def _move(instruction, scope, kinds, options):
    (kind,), (result, source) = kinds, instruction.operands
    parts = max(_elements(result), _elements(source), key=len)
    if len(parts) == 1:
        return _arithmetic(instruction, scope, kinds, options)
    bits = _bits(kind) // len(parts)
    if result.startswith("{"):
        whole = scope.read(source, kind)
        return " ".join(
            scope.write(part, f"u{bits}", f"{whole} >> {at * bits}")
            for at, part in enumerate(parts)
        )
    shifted = (f"u64({scope.read(p, f'u{bits}')}) << {at * bits}" for at, p in enumerate(parts))
    return scope.write(result, kind, " | ".join(shifted))


def _convert(instruction, scope, kinds, options):
    (to, origin), (result, source) = kinds, instruction.operands
    value = scope.read(source, origin)
    if origin == "f16":
        value = f"from_half({value})"
    for option in options:
        if option != "rn":
            value = f"__builtin_{_TO_WHOLE[option]}({value})"
    if to == "f16":
        value = f"to_half({value})"
    elif origin[0] == "f" and to[0] != "f":
        value = f"saturated<{TYPES[to]}>({value})"
    return scope.write(result, to, value)


def _compare(instruction, scope, kinds, options):
    (kind,), (comparison,), (result, a, b) = kinds, options, instruction.operands
    if kind == "f16":
        raise UnsupportedError(instruction.text)
    test = _COMPARISONS[comparison].format(scope.read(a, kind), scope.read(b, kind))
    return scope.write(result, "pred", test)


def _load(instruction, scope, kinds, options):
    (kind,), (results, address) = kinds, instruction.operands
    results = _elements(results)
    place = _place(instruction, scope, address, kind, len(results), options)
    writes = " ".join(scope.write(each, kind, f"at[{n}]") for n, each in enumerate(results))
    poll = "warp.polled = true;" if flow.is_polling_load(instruction) else ""
    return f"{{ {place} {writes} {poll} }}"


def _store(instruction, scope, kinds, options):
    (kind,), (address, sources) = kinds, instruction.operands
    sources = _elements(sources)
    place = _place(instruction, scope, address, kind, len(sources), options)
    writes = " ".join(f"at[{n}] = {scope.read(each, kind)};" for n, each in enumerate(sources))
    progress = "" if "local" in options else "warp.wrote = true;"
    return f"{{ {place} {writes} {progress} }}"


def _atomic(instruction, scope, kinds, options):
    (kind,), (operation,) = kinds, set(options) - _MEMORY
    discarded = ["_"] if instruction.opcode == "red" else []
    result, address, *sources = discarded + instruction.operands
    place = _place(instruction, scope, address, kind, 1, set(options) - {operation})
    new = _ATOMICS[operation].format("old", *(scope.read(each, kind) for each in sources))
    update = f"auto was = atomically(warp, at, [&](auto old) {{ return {new}; }});"
    return f"{{ {place} {update} {scope.write(result, kind, 'was')} }}"


def _shuffle(instruction, scope, kinds, options):
    (_, mode), (results, _, b, c, _) = options, instruction.operands
    result, _, in_range = results.partition("|")
    source = f"Source from = shuffle_{mode}(lane, {scope.read(b, 'u32')}, {scope.read(c, 'u32')});"
    value = scope.write(result, "u32", "warp.exchanged[from.lane]")
    return f"{{ {source} {value} {scope.write(in_range or '_', 'pred', 'from.in_range')} }}"


def _vote(instruction, scope, kinds, options):
    (kind,), (_, mode) = kinds, options
    return scope.write(instruction.operands[0], kind, _VOTES[mode])


def _barrier(instruction, *_):
    if instruction.modifiers != ["warp", "sync"]:
        raise UnsupportedError(instruction.text)
    return ";"  # The pause before it is all that it does.


def _place(instruction, scope, address, kind, count, options):
    if not _MEMORY.issuperset(options):
        raise UnsupportedError(instruction.text)
    pointer = scope.pointer(instruction, address, count * _bits(kind) // 8)
    return f"auto* at = ({TYPES[kind]}*){pointer};"


def _elements(operand):
    return operand.strip("{}").split(",")


def _bits(kind):
    return int(kind[1:])


_RULES = {
    "mov": _move,
    "cvt": _convert,
    "setp": _compare,
    "ld": _load,
    "st": _store,
    "atom": _atomic,
    "red": _atomic,
    "shfl": _shuffle,
    "vote": _vote,
    "bar": _barrier,
    "bra": lambda instruction, scope, *_: f"goto {scope.label(instruction.operands[0])};",
    "nanosleep": lambda *_: "warp.polled = true;",
    "trap": lambda *_: 'warp.abort(warp, lane, "executed a trap");',
    **dict.fromkeys(("ret", "exit"), lambda *_: "warp.leave(lane); continue;"),
    # Memory is sequentially consistent here, which leaves a fence nothing to do.
    **dict.fromkeys(("membar", "fence"), lambda *_: ";"),
}
