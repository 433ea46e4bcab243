// A node of the branch and bound behind an underestimator, and its LP.
#pragma once

#include <memory>

#include "value_bound.hpp"

namespace derbid {

// A mode, a range of counts and a cell of linking variables.
struct Node {
  static constexpr size_t kSlabs = 4, kValueBounds = 6, kWalls = 4;
  static constexpr double kNewSlab = 1.3;  // times the largest blame, which a new slab must promise
  static constexpr double kMostSkew = 4096;  // between the widest coordinate and one that is split

  double bound = -kInfinity;  // proven for the node
  size_t mode = 0;
  Box counts;
  Cell cell;
  std::vector<Slab>
      walls;  // beyond which the follower has no response in this mode and these counts
  std::vector<Affine> value_bounds;     // that hold on its cell
  std::vector<Assignment> competitors;  // the best at its last point, and a fallback
  std::shared_ptr<const Basis> basis;   // of its last LP, or of its parent's

  double value_bound_at(View point) const {
    double least = kInfinity;
    for (const Affine& each : value_bounds) least = min(least, each.at(point));
    return least;
  }

  // If there are enough, it takes the place of the one that is highest at the centre of the box.
  void add_value_bound(const Affine& plane) {
    if (value_bounds.size() < kValueBounds) return value_bounds.push_back(plane);
    const Vector centre = centre_of(cell.box);
    const auto lower = [&](const Affine& a, const Affine& b) {
      return a.at(centre) < b.at(centre);
    };
    *std::max_element(value_bounds.begin(), value_bounds.end(), lower) = plane;
  }

  // It takes the place of the oldest if there are enough.
  void add_wall(const Slab& wall) {
    if (walls.size() >= kWalls) walls.erase(walls.begin());
    walls.push_back(wall);
    cell.cuts.insert(cell.cuts.begin(), wall);
  }

  // Keeps what is in a cone. False if nothing is left.
  bool shrink(const Cone& cone) {
    const size_t size = cell.box.size();
    const double one[] = {1};
    for (size_t j = 0; j < counts.size(); ++j) {
      const Range near = cone.image(one, size + j);
      counts[j] = counts[j].meet({std::ceil(near.lower - 1e-7), std::floor(near.upper + 1e-7)});
      if (counts[j].radius() < 0) return false;
    }
    for (size_t j = 0; j < size; ++j) cell.box[j] = cell.box[j].meet(cone.image(one, j));
    for (Slab& slab : cell.slabs) slab.range = slab.range.meet(cone.image(slab.direction));
    if (!cell.slabs.empty()) {
      Swings across(cell);
      for (Slab& slab : cell.slabs) slab.range = slab.range.meet(across.of(slab.direction));
    }
    for (size_t j = 0; j < cell.coordinates(); ++j)
      if (cell.range(j).radius() < -1e-9) return false;
    return true;
  }

  // The coordinate of the slab with a direction, which is added if there is room.
  std::optional<size_t> slab_along(View slope, size_t most) {
    auto wanted = Slab::of(slope, {});
    if (!wanted) return std::nullopt;
    for (size_t s = 0; s < cell.slabs.size(); ++s)
      if (dot(cell.slabs[s].direction, wanted->direction) > 1 - 1e-15) return cell.box.size() + s;
    if (cell.slabs.size() >= most) return std::nullopt;
    wanted->range = Swings(cell).of(wanted->direction);
    cell.slabs.push_back(*wanted);
    return cell.coordinates() - 1;
  }

  // The coordinate along a stiff limit and where to split it, unless that is too narrow already.
  // The layer in which the limit may bind is set apart first, and then halved.
  std::optional<std::pair<size_t, double>> split_at(const Slab& safe) {
    const auto j = slab_along(safe.direction, kSlabs + 2);
    if (!j || cell.range(*j).radius() < 1e-8) return std::nullopt;
    const Range range = cell.range(*j),
                inner{range.lower + 0.2 * range.radius(), range.upper - 1e-9};
    return std::pair(*j, inner.clipped(safe.range.upper) == safe.range.upper ? safe.range.upper
                                                                             : range.centre());
  }

  // The coordinate with the best case for being halved, which may be a new slab, and its middle.
  std::pair<size_t, double> split_as(const Advice& advice, BoxView whole) {
    Vector scores = advice.blame;
    if (advice.gain > kNewSlab * scores[argmax(scores)]) slab_along(advice.direction, kSlabs);
    scores.resize(cell.coordinates(), advice.gain);
    Vector widths(scores.size());
    for (size_t j = 0; j < widths.size(); ++j) {
      const Range full =
          j < whole.size() ? whole[j] : image(cell.slabs[j - whole.size()].direction, whole);
      widths[j] = cell.range(j).radius() / (full.radius() + kTiny);
    }
    // Where nothing is to blame, the widest is split.
    const double narrowest = widths[argmax(widths)] / kMostSkew;
    for (size_t j = 0; j < widths.size(); ++j)
      scores[j] = (widths[j] > narrowest ? scores[j] : 0.0) + kTiny * widths[j];
    return {argmax(scores), cell.range(argmax(scores)).centre()};
  }
};

// The leader picks the linking variables and any response under the node's value-function bounds.
// The LP's columns are the follower's z, the leader's own cost and its valuation of the response.
class NodeRelaxation {
 public:
  // The leader's own cost is within `own_cost` at all points that matter.
  NodeRelaxation(const Follower& follower, Range own_cost, double accuracy)
      : follower_(follower), size_(follower.size()), noise_(1e-5 * accuracy),
        tangents_(0, size_ + 1) {
    const Convex& paid = follower.valuation;
    Vector steepest(size_);
    for (size_t j = 0; j < size_; ++j) {
      steepest[j] = abs(paid.slopes[0][j]);
      for (size_t t = 0; t < paid.terms.rows; ++t)
        steepest[j] += paid.weights[0][t] * abs(paid.terms[t][j]);
    }
    unit_ = max(norm(steepest), accuracy);
    for (const Range cost : {own_cost, follower.valuation_range})
      costs_.push_back({cost.lower / unit_ - 1, cost.upper / unit_ + 1});
  }

  // What one unit of each of the last two columns costs.
  double unit() const { return unit_; }

  Box box(const Node& node) const {
    Box box = follower_.whole;
    const BoxView linking = node.cell.box;
    std::copy(node.counts.begin(), node.counts.end(),
              std::copy(linking.begin(), linking.end(), box.begin()));
    box.insert(box.end(), costs_.begin(), costs_.end());
    return box;
  }

  // The own cost is at least each of the `planes`, which may only grow in number. A response may be
  // above a value-function bound by `leeway` times the follower's tolerance.
  Optimum solve(const Node& node, const std::vector<Affine>& planes, double cutoff,
                double leeway = 1) {
    for (size_t k = tangents_.rows(); k < planes.size(); ++k) add_tangent(planes[k]);
    const Convex &aim = follower_.objective, &paid = follower_.valuation;
    const size_t mode = node.mode;

    Matrix slabs(0, follower_.linking), allowed(0, size_), price(0, size_ + 2);
    Vector slab_sides, allowed_sides;
    for (const auto& [direction, range] : node.cell.slabs) {
      slabs.append(direction);
      add_scaled(slabs.append(), -1, direction);
      slab_sides.insert(slab_sides.end(), {range.upper, -range.lower});
    }
    for (const Affine& bound : node.value_bounds) {
      add_scaled(allowed.append(aim.slopes[mode]), -1, bound.slope);
      allowed_sides.push_back(bound.constant + leeway * follower_.tolerance -
                              aim.constants[0][mode]);
    }
    price.append(paid.slopes[mode]).back() = -unit_;
    const double price_side[] = {-paid.constants[0][mode]};

    Lp lp{Vector(size_ + 2),
          box(node),
          {{follower_.limits, follower_.sides[mode]},
           {tangents_, tangent_sides_},
           {slabs, slab_sides}},
          {{aim.terms, aim.offsets[mode], aim.weights[mode], {}, {allowed, allowed_sides}},
           {paid.terms, paid.offsets[mode], paid.weights[mode], {}, {price, price_side}}},
          noise_};
    lp.cost[size_] = lp.cost[size_ + 1] = unit_;
    return derbid::solve(lp, cutoff, node.basis.get());
  }

 private:
  void add_tangent(const Affine& plane) {
    const Span row = tangents_.append(plane.slope);
    row.back() = -unit_;
    const double length = norm(row);
    scale(row, 1 / length);
    tangent_sides_.push_back(-plane.constant / length);
  }

  const Follower& follower_;
  size_t size_;
  double noise_, unit_;
  Box costs_;
  Matrix tangents_;
  Vector tangent_sides_;
};

}  // namespace derbid
