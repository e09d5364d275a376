"""FFCx's code for one entity, wrapped so that the C compiler runs several side by side.

Most of a kernel's time goes into the sines and powers of the data. With its short loops unrolled, a
kernel is straight code that vectorises across entities, and glibc has vector versions of those
functions. That makes it about three times as fast; where it does not apply, nothing is lost.
"""

import re
from typing import Any

import ffcx
import ffcx.compiler

LANES = 8  # As in kernel.c.
_LONGEST_UNROLLED = 9

# glibc declares its vector functions only under this macro. GCC would fuse sin and cos into a call
# that has no vector version, unless sin is an ordinary function (see the compiler's flags).
_HEAD = """
#include <stdlib.h>
#if defined(__GLIBC__) && defined(__x86_64__)
#define __FAST_MATH__ 1
#endif
#include <math.h>
double sin(double) __attribute__((const));
"""

# The arrays hold one entity in each lane. All have the same local facets.
_TAIL = """
#define LANES {lanes}
#define EACH(i, n) _Pragma("GCC unroll 64") for (int i = 0; i < n; i++)
void batch(double *restrict results, const double *restrict coefficients,
           const double *restrict constants, const double *restrict coordinates,
           const int *restrict local_facets) {{
  const uint8_t unpermuted[2] = {{0, 0}};
  const int facets[2] = {{local_facets[0], local_facets[1]}};
  double c[{constants} + 1];
  EACH(i, {constants}) c[i] = constants[i];
  _Pragma("GCC unroll 1") for (int lane = 0; lane < LANES; lane++) {{
    double A[{results}] = {{0}}, w[{coefficients} + 1], x[{coordinates}];
    EACH(i, {coefficients}) w[i] = coefficients[LANES * i + lane];
    EACH(i, {coordinates}) x[i] = coordinates[LANES * i + lane];
    {calls}
    EACH(i, {results}) results[LANES * i + lane] = A[i];
  }}
}}
int position(int i) {{
  return i < {name}->num_coefficients ? {name}->original_coefficient_positions[i] : -1;
}}
"""

#: Changes whenever the generated code does.
VERSION = f"{_HEAD}{_TAIL}{LANES} {_LONGEST_UNROLLED}"


def generate(subject: Any, **sizes: int) -> str:
    """Return C code for a form, or for a pair of an expression and points.

    Args:
        subject: What FFCx compiles.
        **sizes: How many `results`, `coefficients`, `constants` and `coordinates` an entity has.
    """
    options = ffcx.get_options({"scalar_type": "float64"})
    try:
        (_, code), _ = ffcx.compiler.compile_ufl_objects([subject], options, namespace="fvm")
    except (RuntimeError, NotImplementedError) as error:
        raise ValueError(f"FFCx cannot compile the problem's data: {error}") from error
    kernels = re.findall(r"^void (tabulate_tensor_\w+)", code, re.M)
    (name,) = re.findall(r"^ufcx_(?:form|expression)\* (\w+) =", code, re.M)
    loop = re.compile(r"for \(int \w+ = 0; \w+ < (\d+);")
    is_short = all(int(n) <= _LONGEST_UNROLLED for n in loop.findall(code))
    if is_short:
        code = loop.sub(r'_Pragma("GCC unroll \1") \g<0>', code)
    inline = "inline __attribute__((always_inline))" if is_short else "__attribute__((noinline))"
    code = re.sub(r"^void tabulate_tensor_", rf"static {inline} \g<0>", code, flags=re.M)
    calls = " ".join(f"{kernel}(A, w, c, x, facets, unpermuted, 0);" for kernel in kernels)
    return _HEAD + code + _TAIL.format(calls=calls, name=name, lanes=LANES, **sizes)
