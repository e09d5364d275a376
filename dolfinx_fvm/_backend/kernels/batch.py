"""FFCx's code for one entity, wrapped so that the C compiler runs several side by side.

Most of a kernel's time goes into the sines and powers of the data. With its short loops unrolled, a
kernel is straight code that vectorises across entities, and glibc has vector versions of those
functions. That makes it about three times as fast; where it does not apply, nothing is lost.
Code that does not look as we expect is left as it is, and called through FFCx's own interface.
"""

import re

import ufl

from dolfinx_fvm._backend.kernels import source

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
  return i < {name}.num_coefficients ? {name}.original_coefficient_positions[i] : -1;
}}
"""

_ARGUMENTS = "(A, w, c, x, facets, unpermuted, 0);"
# A form lists its integrals by type; those over cells and facets come first.
_PLAIN_FORM = """
    for (int k = 0; k < {name}.form_integral_offsets[interior_facet + 1]; k++)
      {name}.form_integrals[k]->tabulate_tensor_float64"""
_PLAIN_EXPRESSION = "{name}.tabulate_tensor_float64"

_DEFINITION = re.compile(r"^void (tabulate_tensor_\w+)", re.M)
_REGISTRATION = re.compile(r"\.tabulate_tensor_float64 = (\w+)")
_LOOP = re.compile(r"for \(int \w+ = 0; \w+ < (\d+);")

#: Changes whenever the generated code does.
VERSION = f"{_HEAD}{_TAIL}{_ARGUMENTS}{_PLAIN_FORM}{LANES} {_LONGEST_UNROLLED} {source.VERSION}"


def generate(subject: source.Subject, **sizes: int) -> str:
    """Return C code that evaluates a form or an expression on `LANES` entities.

    Args:
        subject: What FFCx compiles.
        **sizes: How many `results`, `coefficients`, `constants` and `coordinates` an entity has.
    """
    code = source.generate(subject)
    name = source.struct_name(subject)
    if kernels := _recognised_kernels(code):
        code = _inlined(code)
    else:
        plain = _PLAIN_FORM if isinstance(subject, ufl.Form) else _PLAIN_EXPRESSION
        kernels = [plain.format(name=name)]
    calls = " ".join(kernel + _ARGUMENTS for kernel in kernels)
    return _HEAD + code + _TAIL.format(calls=calls, name=name, lanes=LANES, **sizes)


def _recognised_kernels(code: str) -> list[str]:
    """Return the names of the kernels, or none unless they are just those that FFCx would call."""
    defined = _DEFINITION.findall(code)
    registered = _REGISTRATION.findall(code)
    return defined if sorted(defined) == sorted(registered) else []


def _inlined(code: str) -> str:
    """Have the kernels unrolled and inlined, if all their loops are short."""
    if any(int(length) > _LONGEST_UNROLLED for length in _LOOP.findall(code)):
        return _DEFINITION.sub(r"static __attribute__((noinline)) \g<0>", code)
    code = _LOOP.sub(r'_Pragma("GCC unroll \1") \g<0>', code)
    return _DEFINITION.sub(r"static inline __attribute__((always_inline)) \g<0>", code)
