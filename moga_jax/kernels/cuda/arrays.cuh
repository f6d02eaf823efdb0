// One run's arguments and results.
//
// `source.py` writes a kernel's entry, which defines `Real`, `kThreads`, `kBlocks` and the plan's
// constants, and calls the function of the kernel's name. A NamedTuple becomes the struct with its
// fields, and a tuple a `List`. All code runs on the device. Everything is inlined, so each shape
// is a constant, and the code for an argument that is None is dropped.
#pragma once

#include "formulas.h"

using namespace moga;

constexpr Real kInfinity = kInf<Real>;
using Flag = unsigned char;  // an entry of a boolean array

// A vector has one column, and None has no row.
struct Shape {
  int rows = 0, columns = 0;

  int size() const { return rows * columns; }
  explicit operator bool() const { return rows > 0; }
};

template <class T>
struct In : Shape {
  const T* data = nullptr;

  // A read-only load may be moved ahead of stores, so that several are under way at once.
  T operator[](int i) const { return __ldg(data + i); }
  T operator()(int row, int column) const { return (*this)[row * columns + column]; }
  T operator*() const { return (*this)[0]; }
};

template <class T>
struct Out : Shape {
  T* data = nullptr;

  T& operator[](int i) const { return data[i]; }
  T& operator()(int row, int column) const { return data[row * columns + column]; }
  T& operator*() const { return data[0]; }
};

template <class T>
using List = std::initializer_list<T>;

// Each run has `kBlocks` blocks. More than one share out the entries of large tables.
int run() { return blockIdx.x / kBlocks; }
int part() { return blockIdx.x % kBlocks; }

// What the launcher passes for each array. The stride is 0 where all runs share it.
struct Buffer {
  char* data;
  long long stride;

  template <class T>
  T* of_this_run() const {
    return reinterpret_cast<T*>(data + stride * run());
  }
};
