"""The names that a function of ours cannot have, in a file that includes <math.h>, as C or C++."""

import re

from koopman_gym.errors import InputError, brief

_KEYWORDS = """
alignas alignof and and_eq asm auto bitand bitor bool break case catch char class co_await co_return
co_yield compl concept const const_cast consteval constexpr constinit continue contract_assert
decltype default delete do double dynamic_cast else enum explicit export extern false float for
friend goto if inline int long main mutable namespace new noexcept not not_eq nullptr operator or
or_eq private protected public register reinterpret_cast requires restrict return short signed
sizeof static static_assert static_cast std struct switch template this thread_local throw true try
typedef typeid typename typeof typeof_unqual union unsigned using virtual void volatile while xor
xor_eq
"""

# Each comes in every precision: sin, sinf, sinl, sinf128.
_MATHEMATICS = r"""
c?a?(sin|cos|tan)h? a?(sin|cos|tan)pi atan2(pi)? sincos c?exp exp(2|10)?(m1)? c?log(10)?
log(2|10)?(p1)? log1p [il]?logb c?pow pow(10|n|r) [cr]?sqrt cbrt rootn compoundn hypot erfc?
[lt]?gamma [jy][01n] ceil floor trunc l{0,2}(rint|round) roundeven nearbyint u?fromfpx? [cf]abs fdim
fma fmod modf drem remainder remquo f(max|min)(mag|imum(_mag)?(_num)?)? frexp ldexp scalb(l?n)?
significand copysign signbit next(after|toward|up|down) nan infinity finite isinf isnan canonicalize
[gs]etpayload setpayloadsig totalorder(mag)? carg cimag conj cproj creal
[fd](\d+x?)?(add|sub|mul|div|fma|sqrt) M_[A-Z\d_]+
"""
_PRECISION = r"([fl]|[fd](16|32|64|128)x?)?(_r)?"
_REST_OF_MATH_H = r"""
FP_[A-Z].* MATH_[A-Z].* HUGE(_VAL.*)? S?NAN SNAN[FLD][\dX]* INFINITY MAXFLOAT DOMAIN SING
(OVER|UNDER)FLOW (X_)?[TP]LOSS math_errhandling matherr signgam fpclassify complex
is(canonical|eqsig|finite|normal|signaling|subnormal|unordered|zero)
is(greater|less)(equal)? islessgreater
"""

# C keeps these for itself, whichever header is included. Compilers know many as built-ins, and in
# C++ <math.h> brings in <stdlib.h>.
_LIBRARY = r"""
abort (l{0,2}|imax)(abs|div) (at_quick_|quick_|at)?exit (m|c|re|aligned_)alloc alloca free
posix_memalign ato(f|i|l|ll) s?rand bsearch qsort getenv system signal raise setjmp longjmp assert
errno setlocale localeconv (diff|mk|asc|c|gm|local)?time clock remove rename perror tmpfile tmpnam
std(in|out|err) f(open|reopen|close|flush|read|seek|tell|eof|error|[gs]etpos) rewind clearerr
setv?buf ungetc (v?(f|s|sn)?(printf|scanf)|f?(put|get)[cs]|(put|get)char|fwrite)(_unlocked)?
mem(chr|cmp|cpy|move|pcpy|set) b(cmp|copy|zero) r?index stpn?cpy ffs(l{1,2}|imax)?
strn?(casecmp|cat|cmp|cpy|dup|len) str(r?chr|c?spn|coll|error|fmon|ftime|pbrk|str|tok|xfrm)
strto(d|f|ld|u?ll?) isw?(alnum|alpha|ascii|blank|cntrl|x?digit|graph|lower|print|punct|space|upper)
tow?(ascii|lower|upper) fe(clear|hold|raise|test)except fe[gs]et(env|exceptflag|round) feupdateenv
exec[lv][ep]? fork (dc?)?gettext NULL EXIT_(FAILURE|SUCCESS) (MB_CUR|RAND)_MAX
(BIG|LITTLE|PDP)_ENDIAN BYTE_ORDER hto[bl]e\d\d [bl]e\d\dtoh FD_[A-Z]+ NFDBITS fd_(mask|set)
W(IF)?(CONTINUED|EXITED|SIGNALED|STOPPED) W(EXITSTATUS|NOHANG|NOWAIT|STOPSIG|TERMSIG|UNTRACED)
u_?(char|short|int|long) linux unix i386 WIN(32|64|NT)
"""
# Each ends in _t.
_TYPES = r"""
u?_?int(_least|_fast)?\d+ u?int(max|ptr) w?char(8|16|32)? wint float double s?size ptrdiff nullptr
max_align l{0,2}div (u_)?quad (blk|fsblk|fsfil)cnt(64)? blksize [cd]addr clock(id)? dev fsid
ino(64)? key l?off(64)? locale mode nlink register sigset s?useconds timer? pthread(_[a-z]+)?
comparison_fn [gpu]?id
"""


def _any_of(patterns: str) -> str:
    return f"({'|'.join(patterns.split())})"


_TAKEN = {
    "it is a word of C or C++": _any_of(_KEYWORDS),
    "<math.h> has that name": f"{_any_of(_MATHEMATICS)}{_PRECISION}|{_any_of(_REST_OF_MATH_H)}",
    "C's library has that name": _any_of(_LIBRARY),
    "it is a type of C's library": f"{_any_of(_TYPES)}_t",
}


def check_function_name(name: object) -> None:
    if isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        cause = next((why for why, taken in _TAKEN.items() if re.fullmatch(taken, name)), None)
    else:
        cause = "it must start with a letter, and hold only ASCII letters, digits and _"
    if cause:
        raise InputError(
            f"{brief(name)} cannot name a C function: {cause}. Use one such as pump_control."
        )
