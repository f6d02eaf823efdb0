// Views of memory, and short-lived arrays.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>
#include <vector>

#include "formulas.h"
#include "scratch.h"

namespace moga {

using Size = std::int64_t;
using Index = std::int32_t;  // of a member

// A view of a vector. For an argument that was left out, it has no data.
template <class T>
struct Span {
  T* data = nullptr;
  Size size = 0;

  explicit operator bool() const { return data != nullptr; }
  operator Span<const T>() const { return {data, size}; }
  T& operator[](Size i) const { return data[i]; }
  T* begin() const { return data; }
  T* end() const { return data + size; }
  Span part(Size start, Size stop) const { return {data + start, stop - start}; }
};

// A view of a matrix, row after row.
template <class T>
struct Table {
  T* data = nullptr;
  Size rows = 0, columns = 0;

  explicit operator bool() const { return data != nullptr; }
  operator Table<const T>() const { return {data, rows, columns}; }
  T* operator[](Size row) const { return data + row * columns; }
  Span<T> row(Size i) const { return {data + i * columns, columns}; }
  Span<T> flat() const { return {data, rows * columns}; }
};

// : An owned vector. Unlike `std::vector` it is not cleared, and `push` does not check the
// capacity.
template <class T>
class Array : public Span<T> {
 public:
  explicit Array(Size size) : Span<T>{nullptr, size}, memory_(size * sizeof(T)) {
    this->data = memory_.as<T>();
  }
  Array(Size size, T value) : Array(size) { std::fill(this->begin(), this->end(), value); }

  static Array with_capacity(Size capacity) {
    Array array(capacity + 1);
    array.size = 0;
    return array;
  }
  // Writing in any case, to the spare slot if need be, saves a branch that is hard to predict.
  void push(T value, bool wanted = true) {
    this->data[this->size] = value;
    this->size += wanted;
  }

 private:
  Scratch memory_;
};

// : An owned matrix, which is not cleared.
template <class T>
class Matrix : public Table<T> {
 public:
  Matrix(Size rows, Size columns)
      : Table<T>{nullptr, rows, columns}, memory_(rows * columns * sizeof(T)) {
    this->data = memory_.as<T>();
  }

 private:
  Scratch memory_;
};

// Lists the indices below `count` for which `wanted(i)` holds.
template <class Wanted>
Array<Index> find_indices(Size count, Wanted wanted) {
  auto found = Array<Index>::with_capacity(count);
  Size size = 0;
  for (Index i = 0; i < count; ++i) found[size] = i, size += wanted(i);
  found.size = size;
  return found;
}

// Removes the items for which `wanted(item)` is false, and keeps the order of the rest.
template <class Wanted>
void keep_if(Span<Index>& items, Wanted wanted) {
  Size kept = 0;
  for (Index item : items) items[kept] = item, kept += wanted(item);
  items.size = kept;
}

template <class Real>
bool has_nan(Span<const Real> values) {
  return std::any_of(values.begin(), values.end(), [](Real value) { return std::isnan(value); });
}

// Reads the bits of a value as another type.
template <class To, class From>
To bits_as(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

}  // namespace moga
