// A presolve that lays a program's structure bare. It substitutes the columns that only name a sum
// or copy another, fixes what the rows force, and drops the rows that the bounds keep.
//
// No step looks at the costs, so the reduced program has exactly the points of the original.
#pragma once

#include <functional>
#include <numeric>
#include <queue>

#include "sparse.hpp"

namespace derbid {

struct Expression {
  std::vector<Entry> entries;
  double constant = 0;
};

class Reduction {
 public:
  Box bounds;
  std::vector<bool> dropped;  // by row

  explicit Reduction(const SparseProgram& program)
      : bounds(box_of(program.bounds)), dropped(program.rows()), program_(program),
        defined_(program.columns(), kNone), sums_(program.columns()), sizes_(program.columns()) {}

  // False if the program looks infeasible, which a solver must confirm, or if it fills in.
  bool run() {
    const auto crossed = [](Range range) { return range.lower > range.upper; };
    if (std::any_of(bounds.begin(), bounds.end(), crossed)) return false;
    // Short rows go first, so that a column is defined by as few others as may be.
    std::vector<size_t> open(program_.rows());
    std::iota(open.begin(), open.end(), 0);
    std::stable_sort(open.begin(), open.end(),
                     [&](size_t a, size_t b) { return program_.length(a) < program_.length(b); });
    const size_t most_work = kFill * (program_.values.columns + program_.columns());
    for (size_t pass = 0; pass < kPasses; ++pass) {
      for (const size_t row : open) {
        dropped[row] = absorb(expanded(program_.entries(row)), program_.sides_of(row));
        if (infeasible_ || work_ > most_work) return false;
      }
      if (!std::erase_if(open, [&](size_t row) { return dropped[row]; })) break;
    }
    return true;
  }

  bool is_kept(size_t column) const {
    return defined_[column] == kNone && bounds[column].lower != bounds[column].upper;
  }

  // A sum in terms of the columns that are kept. A definition holds only columns that were kept
  // when it was made, so the oldest is substituted first, and each at most once.
  Expression expanded(const std::vector<Entry>& entries) {
    Expression found;
    add(entries, 1);
    while (!pending_.empty()) {
      const auto [age, column] = pending_.top();
      pending_.pop();
      const double factor = take(column);
      found.constant += factor * definitions_[age].constant;
      add(definitions_[age].entries, factor);
    }
    for (const size_t column : touched_) {
      const double value = take(column);
      if (value == 0) continue;
      if (is_kept(column))
        found.entries.push_back({column, value});
      else
        found.constant += value * bounds[column].lower;
    }
    touched_.clear();
    return found;
  }

 private:
  static constexpr size_t kPasses = 8, kFill = 100;
  static constexpr double kCancelled = 1e-13;  // of the largest term that went into a coefficient
  static constexpr double kRounding = 1e-10;
  static constexpr double kLeastPivot = 1e-4;  // of a row's largest coefficient

  void add(const std::vector<Entry>& entries, double factor) {
    work_ += entries.size();
    for (const auto [column, value] : entries) {
      if (factor * value == 0) continue;
      if (sizes_[column] == 0 && defined_[column] == kNone) touched_.push_back(column);
      if (sizes_[column] == 0 && defined_[column] != kNone)
        pending_.emplace(defined_[column], column);
      sums_[column] += factor * value;
      sizes_[column] = max(sizes_[column], abs(factor * value));
    }
  }

  double take(size_t column) {
    const double sum = std::exchange(sums_[column], 0), size = std::exchange(sizes_[column], 0);
    return abs(sum) > kCancelled * size ? sum : 0;
  }

  // Whether the bounds and the definitions now say all that the row does.
  bool absorb(const Expression& row, Range sides) {
    sides = sides.less(row.constant);
    Range reach;
    for (const auto [column, value] : row.entries) {
      const Range term = times(value, bounds[column]);
      reach = {reach.lower + term.lower, reach.upper + term.upper};
    }
    infeasible_ = reach.lower > sides.upper + kRounding || reach.upper < sides.lower - kRounding;
    if (reach.lower >= sides.lower - kRounding && reach.upper <= sides.upper + kRounding)
      return true;
    if (row.entries.size() == 1) return narrow(row.entries[0], sides), true;
    if (const bool lowest = reach.lower >= sides.upper; lowest || reach.upper <= sides.lower) {
      for (const auto [column, value] : row.entries) {
        const double end = (value > 0) == lowest ? bounds[column].lower : bounds[column].upper;
        bounds[column] = {end, end};
      }
      return true;
    }
    return sides.lower == sides.upper && define_by(row.entries, sides.lower);
  }

  void narrow(Entry term, Range sides) {
    Range allowed = divided(sides, term.value), &own = bounds[term.column];
    if (program_.is_integer(term.column)) {
      allowed = {std::ceil(allowed.lower - 1e-7), std::floor(allowed.upper + 1e-7)};
      infeasible_ |= allowed.meet(own).radius() < 0;
    }
    own = {own.clipped(allowed.lower), own.clipped(allowed.upper)};
  }

  // An equality defines a free column, or one of only two, whose bounds then pass to the other.
  bool define_by(std::vector<Entry> entries, double side) {
    const auto continuous = [&](Entry each) { return !program_.is_integer(each.column); };
    const bool two = entries.size() == 2 && continuous(entries[0]) && continuous(entries[1]);
    const auto rank = [&](Entry each) {
      const Range own = bounds[each.column];
      const bool free = continuous(each) && own.lower == -kInfinity && own.upper == kInfinity;
      return std::pair(free, abs(each.value));
    };
    double largest = 0;
    for (const Entry each : entries) largest = max(largest, abs(each.value));
    const auto best = std::max_element(entries.begin(), entries.end(),
                                       [&](Entry a, Entry b) { return rank(a) < rank(b); });
    if (best == entries.end()) return false;
    const Entry pivot = *best;
    if (!(two || rank(pivot).first) || abs(pivot.value) < kLeastPivot * largest) return false;
    entries.erase(best);
    if (two) narrow(entries[0], times(-pivot.value, bounds[pivot.column]).less(-side));
    for (Entry& each : entries) each.value /= -pivot.value;
    defined_[pivot.column] = definitions_.size();
    definitions_.push_back({std::move(entries), side / pivot.value});
    return true;
  }

  using Aged = std::pair<size_t, size_t>;  // a definition's place, and its column

  const SparseProgram& program_;
  std::vector<size_t> defined_;  // by column, its place among the definitions
  std::vector<Expression> definitions_;
  Vector sums_, sizes_;  // by column, while a sum is expanded
  std::vector<size_t> touched_;
  std::priority_queue<Aged, std::vector<Aged>, std::greater<>> pending_;
  size_t work_ = 0;
  bool infeasible_ = false;
};

}  // namespace derbid
