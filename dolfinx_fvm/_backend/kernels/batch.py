"""FFCx's code for one entity, wrapped so that the C compiler runs several side by side.

Most of a kernel's time goes into the sines and powers of the data. With its short loops unrolled, a
kernel is straight code that vectorises across entities, and glibc has vector versions of those
functions. That makes it about three times as fast; where it does not apply, nothing is lost.
A long loop over quadrature points is not unrolled, but moved outside the loop over the entities.
Code that does not look as we expect is left as it is, and called through FFCx's own interface.
"""

import re

import ufl

from dolfinx_fvm._backend.kernels import source

LANES = 8  # As in kernel.c.
_LONGEST_UNROLLED = 9
_MOST_UNROLLED_POINTS = 4
_LONGEST_AT_ONE_POINT = 35  # The unknowns of a quartic on a tetrahedron.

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
#define EACH(i, n) _Pragma("GCC unroll 256") for (int i = 0; i < n; i++)
void batch(double *restrict results, const double *restrict coefficients,
           const double *restrict constants, const double *restrict coordinates,
           const int *restrict local_facets) {{
  const uint8_t unpermuted[2] = {{0, 0}};
  const int facets[2] = {{local_facets[0], local_facets[1]}};
  double c[{constants} + 1];
  EACH(i, {constants}) c[i] = constants[i];
  if ({is_summed}) for (int i = 0; i < LANES * {width}; i++) results[i] = 0;
  _Pragma("GCC unroll 1") for (int point = 0; point < {passes}; point++) {{
    double *restrict out = {is_summed} ? results : results + LANES * {width} * point;
    _Pragma("GCC unroll 1") for (int lane = 0; lane < LANES; lane++) {{
      double A[{width}] = {{0}}, w[{coefficients} + 1], x[{coordinates}];
      EACH(i, {coefficients}) w[i] = coefficients[LANES * i + lane];
      EACH(i, {coordinates}) x[i] = coordinates[LANES * i + lane];
      {calls}
      EACH(i, {width}) out[LANES * i + lane] = {is_summed} ? out[LANES * i + lane] + A[i] : A[i];
    }}
  }}
}}
int position(int i) {{
  return i < {name}.num_coefficients ? {name}.original_coefficient_positions[i] : -1;
}}
"""

_ARGUMENTS = "(A, w, c, x, facets, unpermuted, 0);"
_ARGUMENTS_AT_POINT = "(A, w, c, x, facets, unpermuted, point);"
# A form lists its integrals by type; those over cells and facets come first.
_PLAIN_FORM = """
    for (int k = 0; k < {name}.form_integral_offsets[interior_facet + 1]; k++)
      {name}.form_integrals[k]->tabulate_tensor_float64"""
_PLAIN_EXPRESSION = "{name}.tabulate_tensor_float64"

_DEFINITION = re.compile(r"^void (tabulate_tensor_\w+)", re.M)
_REGISTRATION = re.compile(r"\.tabulate_tensor_float64 = (\w+)")
_LOOP = re.compile(r"for \(int \w+ = 0; \w+ < (\d+);")
_LOOP_OVER_POINTS = re.compile(r"for \(int iq = 0; iq < (\d+); \+\+iq\)")
_RESULT = re.compile(r"^\s*A\[.*?\] \+=", re.M)
_LAST_PARAMETER = "void* custom_data)"

#: Changes whenever the generated code does.
VERSION = (
    f"{_HEAD}{_TAIL}{_ARGUMENTS}{_ARGUMENTS_AT_POINT}{_PLAIN_FORM}{LANES} {_LONGEST_UNROLLED} "
    f"{_MOST_UNROLLED_POINTS} {_LONGEST_AT_ONE_POINT} unregistered {source.VERSION}"
)


def generate(subject: source.Subject, results: int, by_point: bool = False, **sizes: int) -> str:
    """Return C code that evaluates a form or an expression on `LANES` entities.

    Args:
        subject: What FFCx compiles.
        results: How many results an entity has.
        by_point: Whether a form gives the term of each quadrature point, instead of their sum.
        **sizes: How many `coefficients`, `constants` and `coordinates` it has.
    """
    code = source.generate(subject)
    name = source.struct_name(subject)
    is_form = isinstance(subject, ufl.Form)
    kernels = _recognised_kernels(code)
    points = _count_points(code) if len(kernels) == 1 else 0
    if by_point and not points:
        raise RuntimeError("This FFCx writes its loops in an unknown way. Only degree=1 works.")

    passes = 1
    arguments = _ARGUMENTS
    if by_point or points > _MOST_UNROLLED_POINTS:
        passes = points
        arguments = _ARGUMENTS_AT_POINT
        code = _inlined(_at_one_point(code), _LONGEST_AT_ONE_POINT)
    elif kernels:
        code = _inlined(code, _LONGEST_UNROLLED)
    else:
        kernels = [(_PLAIN_FORM if is_form else _PLAIN_EXPRESSION).format(name=name)]

    is_summed = passes > 1 and is_form and not by_point
    tail = _TAIL.format(
        calls=" ".join(kernel + arguments for kernel in kernels),
        name=name,
        lanes=LANES,
        passes=passes,
        is_summed=int(is_summed),
        width=results if is_summed else results // passes,
        **sizes,
    )
    return _HEAD + code + tail


def _count_points(code: str) -> int:
    """Return the length of the loop over points, or 0 unless one loop gives all results."""
    loops = list(_LOOP_OVER_POINTS.finditer(code))
    if len(loops) != 1 or code.count(_LAST_PARAMETER) != 1:
        return 0
    (loop,) = loops
    return 0 if _RESULT.search(code, 0, loop.start()) else int(loop[1])


def _at_one_point(code: str) -> str:
    """Have the kernel take a point, and write that point's results at the start of the array."""
    code = code.replace(_LAST_PARAMETER, "const int iq)")
    code = _LOOP_OVER_POINTS.sub("", code)
    return _RESULT.sub(lambda result: re.sub(r"\biq\b", "0", result[0]), code)


def _recognised_kernels(code: str) -> list[str]:
    """Return the names of the kernels, or none unless they are just those that FFCx would call."""
    defined = _DEFINITION.findall(code)
    registered = _REGISTRATION.findall(code)
    return defined if sorted(defined) == sorted(registered) else []


def _inlined(code: str, longest: int) -> str:
    """Have the kernels unrolled and inlined, if all their loops are short."""
    code = _REGISTRATION.sub(".tabulate_tensor_float64 = NULL", code)  # Or it is compiled twice.
    if any(int(length) > longest for length in _LOOP.findall(code)):
        return _DEFINITION.sub(r"static __attribute__((noinline)) \g<0>", code)
    code = _LOOP.sub(r'_Pragma("GCC unroll \1") \g<0>', code)
    return _DEFINITION.sub(r"static inline __attribute__((always_inline)) \g<0>", code)
