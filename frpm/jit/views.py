"""The arrays and the records that a compiled loop sees, as extensions of Numba.

Numba's own arrays allow for strides, negative indices and ownership, and it takes a named tuple
apart at every call. The solver needs none of that, and it costs half of the time to compile and
most of the time of a call. So inside a loop:

- An array is a *view*: an address and a shape. It has `len`, `.shape`, `a[i]`, `a[i, j]`, the row
  `a[i]`, and the slices `a[i:]` and `a[i:j]`. An index may not be negative, and is not checked.
- A `Struct` is one address, from which each field is read when it is needed.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import cache
from types import NoneType
from typing import Annotated, Any, ClassVar, NamedTuple, get_args, get_origin, get_type_hints

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typeconv.rules import default_type_manager
from numba.core.typing import Signature
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    make_attribute_wrapper,
    models,
    register_model,
    unbox,
)
from numba.np.numpy_support import as_dtype

# What a Numba intrinsic returns: its signature, and the function that generates its LLVM code.
# None declines the argument types, so that Numba tries again with literal ones.
Intrinsic = tuple[Signature, Callable[..., ir.Value]] | None

_WORD = cgutils.intp_t
# Where NumPy's C interface puts `data` and `dimensions` in an array object, in words.
_DATA = object.__basicsize__ // np.dtype(np.intp).itemsize
_DIMENSIONS = _DATA + 2
_SCALARS = {float: types.float64, int: types.int64, bool: types.boolean, NoneType: types.none}


def numba_type(hint: Any) -> types.Type:
    """The type for an annotation: None, a number, a tuple of numbers, a view or a `Struct`."""
    if get_origin(hint) is tuple:
        return types.Tuple(list(map(numba_type, get_args(hint))))
    if get_origin(hint) is Annotated:
        return hint.__metadata__[0]
    return _SCALARS.get(hint) or StructType(hint)


# Views


class ViewType(types.Type):
    """The type of a view. A NumPy array in C order, with these entries and axes, converts to it."""

    def __init__(self, dtype: types.Type, ndim: int = 1) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(f"view({dtype}, {ndim})")

    @property
    def entry(self) -> types.Type:
        """The type as which an entry is read. All integers are alike, whatever their storage."""
        return types.int64 if isinstance(self.dtype, types.Integer) else self.dtype


def view_of(dtype: types.Type, ndim: int = 1) -> ViewType:
    """The type of a view, which Python may then pass an array for."""
    kind = ViewType(dtype, ndim)
    for readonly in (False, True):
        default_type_manager.set_safe_convert(types.Array(dtype, ndim, "C", readonly), kind)
    return kind


@register_model(ViewType)
class _ViewModel(models.StructModel):
    def __init__(self, manager: object, kind: ViewType) -> None:
        shape = types.UniTuple(types.intp, kind.ndim)
        super().__init__(manager, kind, [("data", types.CPointer(kind.dtype)), ("shape", shape)])


make_attribute_wrapper(ViewType, "shape", "shape")


def parts_of(builder: ir.IRBuilder, view: ir.Value) -> tuple[ir.Value, list[ir.Value]]:
    """A view's pointer to its first entry, and its shape."""
    shape = cgutils.unpack_tuple(builder, builder.extract_value(view, 1))
    return builder.extract_value(view, 0), shape


def _view(builder: ir.IRBuilder, data: ir.Value, shape: Sequence[ir.Value]) -> ir.Value:
    return cgutils.make_anonymous_struct(builder, [data, cgutils.pack_array(builder, shape)])


def _word(builder: ir.IRBuilder, address: ir.Value, position: int) -> ir.Value:
    """Read a word that does not change while a loop runs, so that LLVM may read it just once."""
    pointer = builder.gep(builder.inttoptr(address, _WORD.as_pointer()), [_WORD(position)])
    word = builder.load(pointer)
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    return word


def _view_of_object(
    context: BaseContext, builder: ir.IRBuilder, kind: ViewType, address: ir.Value
) -> ir.Value:
    """The view of the NumPy array at this address."""
    pointer = context.get_value_type(types.CPointer(kind.dtype))
    data, dimensions = _word(builder, address, _DATA), _word(builder, address, _DIMENSIONS)
    shape = [_word(builder, dimensions, axis) for axis in range(kind.ndim)]
    return _view(builder, builder.inttoptr(data, pointer), shape)


@unbox(ViewType)
def _unbox_view(kind: ViewType, array: ir.Value, call: Any) -> NativeValue:
    address = call.builder.ptrtoint(array, _WORD)
    return NativeValue(_view_of_object(call.context, call.builder, kind, address))


def _indexed(kind: types.Type, index: types.Type) -> tuple[types.Type, types.Type] | None:
    """The types of a view's index and of what that selects. None if it is no such thing."""
    if not isinstance(kind, ViewType):
        return None
    if isinstance(index, types.Integer):
        return types.intp, kind.entry if kind.ndim == 1 else ViewType(kind.dtype)
    if kind.ndim == 1:
        return (types.slice2_type, kind) if isinstance(index, types.SliceType) else None
    return types.UniTuple(types.intp, 2), kind.entry


@infer_global(operator.getitem)
class _ReadView(AbstractTemplate):
    def generic(self, args: Sequence[types.Type], kws: object) -> Signature | None:
        found = _indexed(*args)
        return found and found[1](args[0], found[0])


@infer_global(operator.setitem)
class _WriteView(AbstractTemplate):
    def generic(self, args: Sequence[types.Type], kws: object) -> Signature | None:
        found = _indexed(*args[:2])
        return found and types.none(args[0], *found)


@infer_global(len)
class _LengthOfView(AbstractTemplate):
    def generic(self, args: Sequence[types.Type], kws: object) -> Signature | None:
        return types.intp(*args) if isinstance(args[0], ViewType) else None


def _lowering(function: object, *kinds: object) -> Callable[..., object]:
    """Register the code for a function of a view and of further arguments of these kinds."""
    return lower_builtin(function, ViewType, *kinds)


def _pointer(builder: ir.IRBuilder, view: ir.Value, index: ir.Value) -> ir.Value:
    """The address of an entry, or of the start of a row."""
    data, shape = parts_of(builder, view)
    if len(shape) == 2:
        row, column = (
            (index, _WORD(0)) if index.type == _WORD else cgutils.unpack_tuple(builder, index)
        )
        index = builder.add(builder.mul(row, shape[1]), column)
    return builder.gep(data, [index], inbounds=True)


@_lowering(len)
def _length(_: BaseContext, builder: ir.IRBuilder, __: Signature, values: Any) -> ir.Value:
    return parts_of(builder, values[0])[1][0]


@_lowering(operator.getitem, types.Integer)
@_lowering(operator.getitem, types.BaseTuple)
def _read(context: BaseContext, builder: ir.IRBuilder, call: Signature, values: Any) -> ir.Value:
    kind, pointer = call.args[0], _pointer(builder, *values)
    if isinstance(call.return_type, ViewType):
        return _view(builder, pointer, parts_of(builder, values[0])[1][1:])
    entry = context.unpack_value(builder, kind.dtype, pointer)
    return context.cast(builder, entry, kind.dtype, kind.entry)


@_lowering(operator.getitem, types.SliceType)
def _slice(context: BaseContext, builder: ir.IRBuilder, call: Signature, values: Any) -> ir.Value:
    data, (length,) = parts_of(builder, values[0])
    start, stop = (builder.extract_value(values[1], k) for k in range(2))
    stop = builder.select(builder.icmp_signed("<", stop, length), stop, length)
    return _view(builder, builder.gep(data, [start]), [builder.sub(stop, start)])


@_lowering(operator.setitem, types.Any, types.Any)
def _write(context: BaseContext, builder: ir.IRBuilder, call: Signature, values: Any) -> ir.Value:
    kind, (view, index, value) = call.args[0], values
    entry = context.cast(builder, value, kind.entry, kind.dtype)
    context.pack_value(builder, kind.dtype, entry, _pointer(builder, view, index))
    return context.get_dummy_value()


# Records


class Struct:
    """The base of a frozen dataclass that a loop can take. Its fields are annotated as a loop's
    arguments are, and may be arrays, integers or other such records.

    Attributes:
        address: That of a word for each field: an integer's value, or else the field's address.
    """

    _numba_type_: ClassVar["StructType"]
    address: int

    def __init_subclass__(cls) -> None:
        cls._numba_type_ = StructType(cls)

    def __post_init__(self) -> None:
        words = []
        for name, (_, dtype, ndim) in _fields_of(self._numba_type_).items():
            value = getattr(self, name)
            if not ndim:
                words.append(getattr(value, "address", value))
            elif value.dtype == dtype and value.ndim == ndim and value.flags.c_contiguous:
                words.append(id(value))
            else:
                raise TypeError(f"{name} must be a contiguous array of {dtype}, with {ndim} axes")
        packed = np.array(words, dtype=np.intp)
        vars(self).update(_packed=packed, address=packed.__array_interface__["data"][0])

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), tuple(getattr(self, name) for name in _fields_of(self._numba_type_))


class _Field(NamedTuple):
    kind: types.Type  # in a loop
    dtype: np.dtype | None = None  # that of an array's entries
    ndim: int = 0


@cache
def _fields_of(kind: "StructType") -> dict[str, _Field]:
    hints, found = get_type_hints(kind.cls, include_extras=True), {}
    for field in fields(kind.cls):
        own = numba_type(hints[field.name])
        is_array = isinstance(own, ViewType)
        found[field.name] = _Field(own, as_dtype(own.dtype), own.ndim) if is_array else _Field(own)
    return found


class StructType(types.Type):
    """The type of a `Struct` of one class."""

    def __init__(self, cls: Any) -> None:
        self.cls = cls
        super().__init__(f"{cls.__module__}.{cls.__name__}")


@register_model(StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: StructType) -> None:
        super().__init__(manager, kind, _WORD)


@unbox(StructType)
def _unbox_struct(_: StructType, record: ir.Value, call: Any) -> NativeValue:
    number = call.pyapi.object_getattr_string(record, "address")
    address = call.pyapi.long_as_voidptr(number)
    call.pyapi.decref(number)
    return NativeValue(call.builder.ptrtoint(address, _WORD))


@infer_getattr
class _ReadField(AttributeTemplate):
    key = StructType

    def generic_resolve(self, kind: StructType, name: str) -> types.Type | None:
        found = _fields_of(kind).get(name)
        return found and found[0]


@lower_getattr_generic(StructType)
def _field(
    context: BaseContext, builder: ir.IRBuilder, kind: StructType, address: ir.Value, name: str
) -> ir.Value:
    known = _fields_of(kind)
    word, (field, _, is_array) = _word(builder, address, list(known).index(name)), known[name]
    return _view_of_object(context, builder, field, word) if is_array else word
