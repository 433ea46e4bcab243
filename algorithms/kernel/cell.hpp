// Sets of linking variables, and how far a linear function can change across one.
#pragma once

#include "linear.hpp"

namespace derbid {

// The linking variables whose product with a direction is within a range.
struct Slab {
  Vector direction;  // of length one
  Range range;

  // None if the slope is zero.
  static std::optional<Slab> of(View slope, Range range) {
    const double length = norm(slope);
    if (!(length > 1e-9)) return std::nullopt;
    Slab slab{copied(slope), {range.lower / length, range.upper / length}};
    scale(slab.direction, 1 / length);
    return slab;
  }
};

// A box cut by slabs. A limit on several linking variables runs aslant through boxes, and a slab
// can follow it. The cell's coordinates are the linking variables and then its slabs.
struct Cell {
  Box box;
  std::vector<Slab> slabs;
  std::vector<Slab> cuts;  // further slabs, which leave out only points that do not matter

  size_t coordinates() const { return box.size() + slabs.size(); }
  Range& range(size_t j) { return j < box.size() ? box[j] : slabs[j - box.size()].range; }
  Range range(size_t j) const { return j < box.size() ? box[j] : slabs[j - box.size()].range; }
};

// Bounds on linear functions across a cell, less their values at a point.
//
// A function is a mix of the slabs plus a remainder, which the box bounds. Any mix gives a bound.
// The first comes from least squares, and then each slab in turn adds its best further share, as in
// a continuous knapsack problem.
class Swings {
 public:
  explicit Swings(const Cell& cell) : Swings(cell, Vector(cell.box.size())) {}

  Swings(const Cell& cell, View point)
      : cell_(cell), around_(cell.box), mixing_(mixing_of(cell)), plain_(cell.coordinates()),
        rest_(point.size()), ratios_(point.size()) {
    for (size_t j = 0; j < point.size(); ++j) around_[j] = around_[j].less(point[j]);
    for (const auto& [direction, range] : cell.cuts)
      slabs_.push_back({direction, range.less(dot(direction, point))});
    for (const auto& [direction, range] : cell.slabs) {
      around_.push_back(range.less(dot(direction, point)));
      slabs_.push_back({direction, around_.back()});
    }
  }

  // No effort is spent on a swing that the box alone shows to be under `harmless`.
  double rise(View slope, double harmless = -kInfinity) {
    const double boxed = image(slope, around_).upper;
    return boxed <= harmless ? boxed : furthest(slope, by_coordinate(slope), 1);
  }

  Range of(View slope, double harmless = -kInfinity) {
    if (const Range boxed = image(slope, around_); boxed.size() <= harmless) return boxed;
    const View mix = by_coordinate(slope);
    const double upper = furthest(slope, mix, 1);
    // Bounds that cross belong to an empty cell, of which anything is true.
    return {min(-furthest(slope, mix, -1), upper), upper};
  }

  // The better way to write a slope: with the slabs' shares from least squares, or with none.
  View by_coordinate(View slope) {
    std::copy(slope.begin(), slope.end(), plain_.begin());
    if (mixing_.rows() == 0) return plain_;
    mixed_ = plain_;
    for (size_t s = 0; s < mixing_.rows(); ++s) {
      mixed_[slope.size() + s] = dot(slope, mixing_[s]);
      add_scaled(mixed_, -mixed_[slope.size() + s], cell_.slabs[s].direction);
    }
    return image(mixed_, around_).radius() < image(slope, around_).radius() ? mixed_ : plain_;
  }

 private:
  static constexpr double kLeastEntry = 1e-6;  // of a direction, which keeps shares' rounding small
  static constexpr double kParallel = 0.999;

  using Slabs = std::span<const std::pair<View, Range>>;

  // By slab, what takes a slope to its share.
  static Matrix mixing_of(const Cell& cell) {
    Matrix weighted(0, cell.box.size()), gram(cell.slabs.size(), cell.slabs.size());
    for (size_t s = 0; s < cell.slabs.size(); ++s) {
      const Span row = weighted.append(cell.slabs[s].direction);
      for (size_t j = 0; j < row.size(); ++j) row[j] *= square(cell.box[j].radius());
      for (size_t t = 0; t < gram.rows(); ++t) gram[s][t] = dot(row, cell.slabs[t].direction);
      gram[s][s] += 1e-12 * gram[s][s] + kTiny;
    }
    return solved(gram, weighted).value_or(Matrix());
  }

  // A bound on the function times a sign. One that follows a slab is bounded best by that alone.
  double furthest(View slope, View mix, double sign) {
    double least = bound_with(slabs_, mix, sign);
    const double parallel = kParallel * norm(slope);
    for (size_t k = 0; k < slabs_.size(); ++k)
      if (abs(dot(slope, slabs_[k].first)) > parallel)
        least = min(least, bound_with(Slabs(slabs_).subspan(k, 1), plain_, sign));
    return least;
  }

  double bound_with(Slabs slabs, View mix, double sign) {
    const Range mixed = image(mix.subspan(rest_.size()), BoxView(around_).subspan(rest_.size()));
    double total = sign > 0 ? mixed.upper : -mixed.lower;
    for (size_t j = 0; j < rest_.size(); ++j) rest_[j] = sign * mix[j];
    for (const auto& [direction, range] : slabs) total += take_share(direction, range);
    return total + image(rest_, around_).upper;
  }

  // Takes the best multiple of a direction out of the remainder, and gives the bound on that part.
  double take_share(View direction, Range range) {
    double along = 0;  // at the corner where the remainder is highest
    for (size_t j = 0; j < rest_.size(); ++j)
      along += direction[j] * (rest_[j] >= 0 ? around_[j].upper : around_[j].lower);
    const double end = range.clipped(along), way = along > end ? 1 : -1;
    double beyond = abs(along - end), share = 0;
    if (!(beyond > 0)) return 0;
    for (size_t j = 0; j < rest_.size(); ++j) {
      const bool helps = (rest_[j] >= 0 ? way : -way) * direction[j] > kLeastEntry;
      ratios_[j] = helps ? abs(rest_[j] / direction[j]) : kInfinity;
    }
    while (beyond > 0) {
      const size_t j = std::min_element(ratios_.begin(), ratios_.end()) - ratios_.begin();
      if (ratios_[j] == kInfinity) break;
      share = way * std::exchange(ratios_[j], kInfinity);
      beyond -= 2 * around_[j].radius() * abs(direction[j]);
    }
    add_scaled(rest_, -share, direction);
    return share * end;
  }

  const Cell& cell_;
  Box around_;                                 // the coordinates, less the point's
  std::vector<std::pair<View, Range>> slabs_;  // the cuts and the slabs, likewise
  Matrix mixing_;
  Vector plain_, mixed_, rest_, ratios_;
};

}  // namespace derbid
