// Bound propagation: what a row's sides leave for each of its columns, given the others' bounds.
#pragma once

#include "sparse.hpp"

namespace derbid {

// A sum of terms that may be infinite in one direction, from which any one can be taken out again.
struct OpenSum {
  double finite = 0;
  size_t infinite = 0;

  void add(double term) {
    if (std::isinf(term))
      ++infinite;
    else
      finite += term;
  }

  double without(double term, double infinity) const {
    if (infinite > static_cast<size_t>(std::isinf(term))) return infinity;
    return std::isinf(term) ? finite : finite - term;
  }
};

// Each round reads only the bounds of the last, so the order of the rows does not matter.
inline Box propagated(const SparseRows& matrix, Box bounds, size_t rounds) {
  constexpr double kProgress = 1e-7;
  const View starts = matrix.starts[0], columns = matrix.indices[0], values = matrix.values[0];
  std::vector<char> changed(bounds.size(), true);
  const auto has_changed = [&](double column) { return changed[position(column)]; };
  for (bool moved = true; moved && rounds-- > 0;) {
    Box next = bounds;
    for (size_t row = 0; row < matrix.rows(); ++row) {
      const size_t first = position(starts[row]), last = position(starts[row + 1]);
      if (std::none_of(columns.begin() + first, columns.begin() + last, has_changed)) continue;
      const auto each_term = [&](auto visit) {
        for (size_t k = first; k < last; ++k)
          if (values[k] != 0) visit(k, times(values[k], bounds[position(columns[k])]));
      };
      OpenSum least, most;
      each_term([&](size_t, Range term) { least.add(term.lower), most.add(term.upper); });
      const Range sides = matrix.sides_of(row);
      each_term([&](size_t k, Range term) {
        const Range left{sides.lower - most.without(term.upper, kInfinity),
                         sides.upper - least.without(term.lower, -kInfinity)};
        Range& own = next[position(columns[k])];
        own = own.meet(divided(left, values[k]));
      });
    }
    moved = false;
    for (size_t j = 0; j < bounds.size(); ++j) {
      const auto [lower, upper] = next[j];
      changed[j] = lower > bounds[j].lower || upper < bounds[j].upper;
      moved |= lower > bounds[j].lower + kProgress || upper < bounds[j].upper - kProgress;
      // Rounding can cross the bounds of a fixed column, and further rounds would amplify that.
      bounds[j] = {min(lower, upper), max(lower, upper)};
    }
  }
  return bounds;
}

}  // namespace derbid
