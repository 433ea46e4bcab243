// Affine upper bounds on a follower's optimal value over a cell, from affine decision rules.
//
// Take one assignment, and a rule for its controls that is affine in the linking variables and
// feasible on the whole cell. The follower can do at least as well as that rule. Under it each
// absolute value in the objective lies below its chord, so the bound is affine too.
#pragma once

#include "decision_rule.hpp"

namespace derbid {

struct Affine {
  double constant = 0;
  Vector slope;

  double at(View linking) const { return constant + dot(slope, linking); }
};

// What stands in the way of a lower bound, or of any.
struct Advice {
  Vector blame;      // by coordinate of the cell, its share in that
  Vector direction;  // the slope of the limit or term that is most at fault
  double gain = 0;   // the share that a new slab along it would have
};

struct ValueBound {
  std::optional<Affine> plane;
  Advice advice;
  Vector ray;  // if the rule cannot keep the limits, weights on those that are at odds
};

// From each row's slope under a rule, and the price of its swing.
inline Advice advise(View prices, const Matrix& slopes, const Cell& cell, Swings& across) {
  const size_t size = cell.box.size();
  Advice advice{Vector(cell.coordinates()), Vector(size), 0};
  Matrix parts(0, cell.coordinates());
  Vector paid, swings;
  size_t worst = 0;
  for (size_t i = 0; i < prices.size(); ++i) {
    if (!(prices[i] > 0)) continue;
    const View slope = across.by_coordinate(slopes[i]);
    const Span part = parts.append(slope);
    double swing = 0;
    for (size_t j = 0; j < part.size(); ++j) {
      part[j] *= cell.range(j).radius();
      advice.blame[j] += prices[i] * abs(part[j]);
      swing += j < size ? abs(part[j]) : 0.0;
    }
    paid.push_back(prices[i]), swings.push_back(swing);
    if (paid.size() == 1 || prices[i] * swing > paid[worst] * swings[worst])
      worst = paid.size() - 1, advice.direction = copied(slope.first(size));
  }
  for (size_t i = 0; i < parts.rows(); ++i) {
    const View along = parts[worst].first(size);
    const double mix = dot(along, parts[i]) / (dot(along, along) + kTiny);
    double rest = 0;
    for (size_t j = 0; j < size; ++j) rest += abs(parts[i][j] - mix * along[j]);
    advice.gain += paid[i] * max(2 * (swings[i] - rest) - abs(mix) * swings[worst], 0.0);
  }
  return advice;
}

// The bound from one assignment, which is low near the point where that has its `optimum`.
class ValueBoundProof {
 public:
  ValueBoundProof(const Follower& follower, const DecisionRules& rules, const Cell& cell,
                  View point, const Assignment& assignment)
      : follower_(follower), rules_(rules), cell_(cell), point_(point), mode_(assignment.mode),
        limits_(follower.limits.rows), first_(joined(point, assignment.counts)),
        aim_(follower.objective, mode_, first_), sides_(follower.sides_given(mode_, first_)),
        slopes_(rules.rows(), point.size()), swings_(cell, point) {}

  ValueBound from(const Optimum& optimum) && {
    follow_rule_through(optimum);
    const Optimum robust = solve(follower_.lp_over(follower_.rest_of_box(first_.size()), sides_,
                                                   values(), {aim_.under_last_column()}));
    Vector prices = robust.duals;
    std::optional<Affine> plane;
    if (robust.solved) plane = under_chords(robust.z, prices);
    return {plane, advise(prices, slopes_, cell_, swings_),
            robust.bound == kInfinity && limits_ > 0 ? robust.duals : Vector()};
  }

 private:
  // Fits the rule. Its swings then narrow the limits, and turn each |term| into its chord's middle.
  void follow_rule_through(const Optimum& optimum) {
    Vector room(rules_.rows());
    for (size_t i = 0; i < room.size(); ++i) {
      const double side = i < limits_ ? sides_[i] : -aim_.offsets[i - limits_];
      room[i] = abs(side - dot(rules_.on_controls(i), optimum.z));
    }
    rule_ = rules_.fit(room, optimum.duals, aim_.weights, cell_.box, swings_);
    for (size_t i = 0; i < limits_; ++i)
      sides_[i] -= swings_.rise(rules_.slope_under(rule_, i, slopes_[i]), kHarmless * room[i]);
    for (size_t t = 0, i = limits_; i < room.size(); ++t, ++i) {
      const Range swing = swings_.of(rules_.slope_under(rule_, i, slopes_[i]), kHarmless * room[i]);
      middles_.push_back(swing.centre());
      aim_.offsets[t] += swing.centre();
      aim_.floors.push_back(swing.radius() + follower_.spread[0][t]);
    }
  }

  Range values() const {
    double most = follower_.objective_range.upper;
    for (size_t t = 0; t < middles_.size(); ++t)
      most += aim_.weights[t] * (abs(middles_[t]) + aim_.floors[t]);
    return {follower_.objective_range.lower, most};
  }

  // The bound if the rule passes through these controls. Adds each term's price to `prices`.
  std::optional<Affine> under_chords(View controls, Vector& prices) const {
    const Vector z = joined(first_, controls.first(controls.size() - 1));
    Affine bound = linear_part(follower_.objective, z);
    Vector largest(middles_.size());
    for (size_t t = 0; t < middles_.size(); ++t) {
      // The term is within `reach` of `middle`, where |term| <= tilt * term + lift for any tilt.
      const double middle = dot(aim_.terms[t], controls) + aim_.offsets[t], reach = aim_.floors[t];
      const double tilt = Range{-1, 1}.clipped(middle / (reach + kTiny));
      const double low = middle - reach, high = middle + reach;
      const double lift = max(abs(low) - tilt * low, abs(high) - tilt * high);
      bound.constant += aim_.weights[t] * (tilt * (middle - middles_[t]) + lift);
      add_scaled(bound.slope, aim_.weights[t] * tilt, slopes_[limits_ + t]);
      prices.push_back(aim_.weights[t] * (1 - tilt * tilt) / 2);
      largest[t] = abs(middle) + reach;
    }
    bound.constant -= dot(bound.slope, point_);
    for (const Convex& cap : std::span(follower_.caps, follower_.cap_count)) {
      const Affine linear = linear_part(cap, z);
      const double rise = image(linear.slope, cell_.box).upper - dot(linear.slope, point_);
      if (!(linear.constant + rise + dot(cap.weights[mode_], largest) <= 0)) return std::nullopt;
    }
    if (!std::isfinite(bound.constant + norm(bound.slope))) return std::nullopt;
    return bound;
  }

  // Of a function under the rule: its value at the point, and its slope.
  Affine linear_part(const Convex& function, View z) const {
    Affine part{function.linear_at(mode_, z), copied(function.slopes[mode_].first(point_.size()))};
    add_rows(part.slope, function.slopes[mode_].subspan(first_.size()), rule_);
    return part;
  }

  const Follower& follower_;
  const DecisionRules& rules_;
  const Cell& cell_;
  View point_;
  size_t mode_, limits_;
  Vector first_;  // the point and the counts
  Restricted aim_;
  Vector sides_, middles_;
  Matrix rule_, slopes_;
  Swings swings_;
};

inline ValueBound value_bound(const Follower& follower, const DecisionRules& rules,
                              const Cell& cell, View point, const Assignment& assignment,
                              const Optimum& optimum) {
  return ValueBoundProof(follower, rules, cell, point, assignment).from(optimum);
}

}  // namespace derbid
