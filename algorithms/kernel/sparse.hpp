// A mixed-integer linear program with sparse rows, as milp/reduction.py hands it over.
#pragma once

#include "linear.hpp"

namespace derbid {

constexpr size_t kNone = static_cast<size_t>(-1);

// Positions cross to and from Python as numbers, with -1 for none.
inline size_t position(double number) { return number < 0 ? kNone : static_cast<size_t>(number); }
inline double number(size_t place) { return place == kNone ? -1 : static_cast<double>(place); }

struct Entry {
  size_t column;
  double value;
};

struct SparseProgram {
  MatrixView cost, bounds, integer, sides, starts, indices, values;

  size_t rows() const { return sides.columns; }
  size_t columns() const { return cost.columns; }
  bool is_integer(size_t column) const { return integer[0][column] != 0; }
  Range bounds_of(size_t column) const { return {bounds[0][column], bounds[1][column]}; }
  Range sides_of(size_t row) const { return {sides[0][row], sides[1][row]}; }
  size_t length(size_t row) const { return position(starts[0][row + 1] - starts[0][row]); }

  std::vector<Entry> entries(size_t row) const {
    std::vector<Entry> found(length(row));
    for (size_t i = 0, k = position(starts[0][row]); i < found.size(); ++i, ++k)
      found[i] = {position(indices[0][k]), values[0][k]};
    return found;
  }
};

// The values of `factor * x` for x in a range. The factor is not zero.
inline Range times(double factor, Range range) {
  const double low = factor * range.lower, high = factor * range.upper;
  return factor > 0 ? Range{low, high} : Range{high, low};
}

// The values of x for which `factor * x` is in a range.
inline Range divided(Range range, double factor) {
  const double low = range.lower / factor, high = range.upper / factor;
  return factor > 0 ? Range{low, high} : Range{high, low};
}

}  // namespace derbid
