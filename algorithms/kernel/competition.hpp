// The assignments that compete with a leader's claim, and the value-function bounds that they give.
#pragma once

#include <tuple>

#include "node.hpp"

namespace derbid {

// The optimum of a node's LP: what the leader would have the follower do.
struct Claim {
  Vector point, counts;
  Assignment assignment;  // with the counts rounded
  double objective, cost;
  Vector fractions;  // how far each count is from a whole number

  Claim(const Follower& follower, const Node& node, View z, double unit)
      : assignment{node.mode, {}}, objective(follower.objective.at(node.mode, z)),
        cost(z.back() * unit) {
    for (size_t j = 0; j < follower.linking; ++j) point.push_back(node.cell.box[j].clipped(z[j]));
    for (size_t j = 0; j < follower.counts; ++j) {
      counts.push_back(node.counts[j].clipped(z[follower.linking + j]));
      assignment.counts.push_back(std::round(counts[j]));
      fractions.push_back(abs(counts[j] - assignment.counts[j]));
    }
  }

  bool whole() const { return fractions.empty() || fractions[argmax(fractions)] < 1e-6; }
};

// An assignment, with its optimum at a claim's point.
struct Rival {
  Assignment assignment;
  Optimum lp;

  double value() const { return lp.last_if_solved(); }
};

// The best rival and perhaps a fallback, and the optimum of the claimed assignment.
struct Ranking {
  std::vector<Rival> best;
  double claimed;
};

// What kept a rival's bound from being lower, or from existing.
struct Obstacle {
  bool bounded = false;
  Advice advice;
  std::optional<Slab> safe;  // where a stiff limit cannot bind
};

class Competition {
 public:
  explicit Competition(const Follower& follower) : follower_(follower), rules_(follower) {}

  // Renews the node's competitors, from those so far, the claimed assignment and others.
  Ranking rank(Node& node, const Claim& claim, std::span<const Assignment> others) const {
    std::vector<Rival> rivals;
    const auto enter = [&](const Assignment& each) {
      const auto same = [&](const Rival& rival) { return rival.assignment == each; };
      if (std::none_of(rivals.begin(), rivals.end(), same))
        rivals.push_back({each, follower_.optimum(claim.point, each)});
    };
    enter(claim.assignment);
    std::for_each(node.competitors.begin(), node.competitors.end(), enter);
    std::for_each(others.begin(), others.end(), enter);

    Ranking ranking{{}, rivals[0].value()};
    node.competitors.clear();
    // Where the best is not feasible on a whole cell, another of its mode seldom is.
    const auto standing = [&](const Rival& rival) {
      const bool akin = !ranking.best.empty() && rival.assignment.mode == node.competitors[0].mode;
      return std::tuple(!rival.lp.solved, akin, rival.value());
    };
    const auto ahead = [&](const Rival& a, const Rival& b) { return standing(a) < standing(b); };
    while (ranking.best.size() < 2 && !rivals.empty()) {
      const auto next = std::min_element(rivals.begin(), rivals.end(), ahead);
      node.competitors.push_back(next->assignment);
      ranking.best.push_back(std::move(*next));
      rivals.erase(next);
    }
    return ranking;
  }

  // From the best rival, and from the fallback, which may be feasible more widely.
  Obstacle add_value_bounds(Node& node, const Claim& claim, const Ranking& ranking) const {
    const bool lacked = node.value_bounds.empty();
    const Obstacle first = add_value_bound(node, claim, ranking.best[0]);
    const bool has_fallback = ranking.best.size() > 1 &&
                              ranking.best[1].value() < claim.objective - 2 * follower_.tolerance;
    if (has_fallback && (lacked || !first.bounded)) add_value_bound(node, claim, ranking.best[1]);
    return first;
  }

 private:
  static constexpr size_t kAttempts = 4;
  static constexpr double kRounding = 1e-10;
  static constexpr double kStiff = 0.1;      // of a limit's length, which is on the controls
  static constexpr double kThinnest = 0.05;  // of the controls' reach on a stiff limit

  // No rule is feasible where the follower has no response, and the leader likes to be at the edge
  // of that. So limits that are at odds wall off that part of the cell, and the rule is tried
  // again.
  Obstacle add_value_bound(Node& node, const Claim& claim, const Rival& rival) const {
    Box counts;
    for (const double count : rival.assignment.counts) counts.push_back({count, count});
    for (size_t attempt = 1;; ++attempt) {
      auto [plane, advice, ray] =
          value_bound(follower_, rules_, node.cell, claim.point, rival.assignment, rival.lp);
      if (plane) node.add_value_bound(*plane);
      if (ray.empty()) return {plane.has_value(), advice, {}};
      const auto own = follower_.wall(ray, node.mode, node.counts);
      if (own && Swings(node.cell).rise(own->direction) > own->range.upper + kRounding) {
        node.add_wall(*own);
        const auto needed = follower_.wall(ray, rival.assignment.mode, counts);
        if (own->range.upper <= needed->range.upper + kRounding && attempt < kAttempts) continue;
      }
      return {false, advice, safe_from_stiff_limit(node.cell, rival.assignment, ray)};
    }
  }

  // A limit that the controls hardly move binds only in a thin layer, which halving would not find.
  // Where two such limits meet, their sum in the ray is stiffer still.
  std::optional<Slab> safe_from_stiff_limit(const Cell& cell, const Assignment& assignment,
                                            View ray) const {
    const size_t known = follower_.linking + follower_.counts;
    std::vector<size_t> order;
    for (size_t i = 0; i < ray.size(); ++i)
      if (ray[i] > 0) order.push_back(i);
    std::stable_sort(order.begin(), order.end(),
                     [&](size_t a, size_t b) { return ray[a] > ray[b]; });
    Swings across(cell);
    Vector sum(follower_.size());
    const View direction = View(sum).first(follower_.linking), controls = View(sum).subspan(known);
    double side = 0, stiffness = 1;
    for (const size_t i : order) {
      add_scaled(sum, ray[i] / ray[order[0]], follower_.limits[i]);
      side += ray[i] / ray[order[0]] * follower_.sides[assignment.mode][i];
      if (norm(controls) > kStiff * stiffness * norm(direction) ||
          (i != order[0] && i == order.back()))
        continue;
      stiffness = norm(controls) / norm(direction);
      const Range swing = across.of(direction),
                  reach = image(controls, follower_.rest_of_box(known));
      const double most =
          side - dot(assignment.counts, View(sum).subspan(follower_.linking)) - reach.upper;
      if (swing.upper > most && swing.radius() > kThinnest * reach.radius())
        return Slab::of(direction, {-kInfinity, most});
    }
    return std::nullopt;
  }

  const Follower& follower_;
  const DecisionRules rules_;
};

}  // namespace derbid
