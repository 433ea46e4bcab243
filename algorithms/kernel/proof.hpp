// The branch and bound that proves a level with g(x) + c(x) >= level on a box.
//
// c is what the follower's best response costs the leader, and g is a convex function that is known
// through its tangents. In a node the leader may pick any feasible response whose objective is
// under the node's value-function bounds. Stopping early still gives a valid level.
#pragma once

#include <functional>

#include "competition.hpp"
#include "response.hpp"

namespace derbid {

// How far to take a proof, as in followers/underestimator.py.
struct Aim {
  double start_total, enough, accuracy;
  size_t nodes;
};

// What a proof asks of its caller, and tells it.
struct Caller {
  std::function<Affine(View)> tangent;
  std::function<void(View, double)> on_sample;
  std::function<bool()> should_stop;
};

struct Proof {
  double level, best_total, attainable;
  size_t nodes, tangents;
  bool complete;
};

// The planes under g so far, less g at the start. One from the caller takes as long as several
// nodes, so they are asked for less often while they add nothing.
class Tangents {
 public:
  double base;
  std::vector<Affine> planes;
  size_t asked = 1;

  Tangents(const Caller& caller, View start, double accuracy)
      : planes{caller.tangent(start)}, caller_(caller), worthwhile_(0.01 * accuracy) {
    base = planes[0].at(start);
    planes[0].constant -= base;
  }

  double at(View point) const {
    double most = -kInfinity;
    for (const Affine& plane : planes) most = max(most, plane.at(point));
    return most;
  }

  // The two highest, since a claim is often at a kink.
  std::vector<Affine> highest_at(View point) const {
    std::vector<std::pair<double, size_t>> order;
    for (size_t k = 0; k < planes.size(); ++k) order.emplace_back(-planes[k].at(point), k);
    const auto end = order.begin() + min<size_t>(order.size(), 2);
    std::partial_sort(order.begin(), end, order.end());
    std::vector<Affine> highest;
    for (auto each = order.begin(); each != end; ++each) highest.push_back(planes[each->second]);
    return highest;
  }

  double least(BoxView box) const { return planes[0].constant + image(planes[0].slope, box).lower; }

  // Makes the planes exact at a point, and tells by how much that raised them there.
  double touch(View point) {
    if (std::equal(point.begin(), point.end(), last_.begin(), last_.end())) return 0;
    Affine plane = caller_.tangent(last_ = copied(point));
    plane.constant -= base, ++asked;
    const double rise = plane.at(point) - at(point);
    if (!(rise > worthwhile_)) return 0;
    planes.push_back(plane);
    return rise;
  }

  // The same, if it is time to. A smaller rise than `wanted` counts as none.
  void touch_if_due(View point, double wanted) {
    if (++waited_ <= patience_) return;
    patience_ = touch(point) > wanted ? patience_ / 2 : min(1.5 * patience_ + 1, kMostPatience);
    waited_ = 0;
  }

 private:
  static constexpr double kMostPatience = 100;  // nodes

  const Caller& caller_;
  double worthwhile_, patience_ = 0, waited_ = 0;
  Vector last_;
};

// One proof. All totals in it are less g at the start, which keeps them small.
class Tree {
 public:
  Vector best;                   // the point of the best sample
  std::vector<Assignment> pool;  // the assignments that were best somewhere, latest first

  Tree(const Follower& follower, Box box, View start, std::vector<Assignment> known, const Aim& aim,
       const Caller& caller)
      : best(copied(start)), pool(std::move(known)), follower_(follower), competition_(follower),
        box_(std::move(box)), aim_(aim), caller_(caller), tangents_(caller, start, aim.accuracy),
        first_(aim.start_total - tangents_.base), best_total_(first_), attainable_(first_),
        relaxation_(follower, own_costs(), aim.accuracy) {}

  Proof run() {
    for (size_t mode = 0; mode < follower_.modes(); ++mode) push(root(mode));
    while (lowest() < target() && solved_ < aim_.nodes) {
      if (solved_ % kPollNodes == 0 && caller_.should_stop()) break;
      ++solved_;
      refine(pop());
    }
    const double base = tangents_.base;
    return {base + min(lowest(), target()),
            base + best_total_,
            base + attainable_,
            solved_,
            tangents_.asked,
            lowest() >= target()};
  }

 private:
  static constexpr size_t kPollNodes = 64, kFirstNodes = 12;
  static constexpr double kLooser = 0.15;  // of a better sample's gain, which calls for another g
  static constexpr double kDeep = 0.5;  // of a claim's excess; such a cut is tried before a split
  static constexpr double kDeepTangent = 0.3;  // of what a node lacks

  struct Queued {
    double bound;
    size_t order;  // so that no tie depends on the standard library
    std::unique_ptr<Node> node;

    bool operator<(const Queued& other) const {
      return bound != other.bound ? bound > other.bound : order < other.order;
    }
  };

  // It never rises, so all that was set aside as above it stays so.
  double target() const {
    const double accuracy = max(aim_.accuracy, kLooser * (first_ - attainable_));
    return min(aim_.enough - tangents_.base, attainable_ - accuracy);
  }

  Range own_costs() const {
    const double least = tangents_.least(box_);
    return {least, max(target() - follower_.valuation_range.lower, least)};
  }

  Node root(size_t mode) const {
    const BoxView counts = follower_.rest_of_box(follower_.linking).first(follower_.counts);
    Node node;
    node.mode = mode, node.counts.assign(counts.begin(), counts.end());
    node.cell.box = box_;
    return node;
  }

  double lowest() const { return open_.empty() ? kInfinity : open_.front().bound; }

  void push(Node node) {
    open_.push_back({node.bound, ++pushed_, std::make_unique<Node>(std::move(node))});
    std::push_heap(open_.begin(), open_.end());
  }

  Node pop() {
    std::pop_heap(open_.begin(), open_.end());
    Node node = std::move(*open_.back().node);
    open_.pop_back();
    return node;
  }

  // Gives a node a higher bound, a smaller cell and lower value bounds, and then halves it.
  void refine(Node node) {
    const double wanted = target();
    Optimum found = relaxation_.solve(node, tangents_.planes, wanted);
    node.bound = max(node.bound, found.bound);
    if (node.bound >= wanted) return;
    const Claim claim(follower_, node, found.z, relaxation_.unit());
    const double assumed = tangents_.at(claim.point), deep = kDeepTangent * (wanted - node.bound);
    if (!narrow(node, found, wanted)) return;
    node.basis = found.solved ? std::make_shared<Basis>(std::move(found.basis)) : nullptr;

    tangents_.touch_if_due(claim.point, deep);
    Ranking ranking = competition_.rank(node, claim, pooled());
    if (const auto better = sample(node, claim, ranking.best[0]))
      ranking = competition_.rank(node, claim, {&*better, 1});
    const Obstacle obstacle = competition_.add_value_bounds(node, claim, ranking);
    split(std::move(node), claim, ranking, obstacle, tangents_.at(claim.point) - assumed > deep);
  }

  // Keeps what the LP's multipliers leave under the `wanted` level. False if that is nothing.
  //
  // Linking variables that are all dear to move cannot all move far, which no box can say. So the
  // cell is also cut along their reduced costs, and along the planes under g that are highest here.
  bool narrow(Node& node, const Optimum& found, double wanted) const {
    node.cell.cuts = node.walls;
    const auto cone = Cone::of(found, relaxation_.box(node), wanted - found.bound);
    if (!cone) return true;
    const auto cut = [&](const Affine& under_zero) {
      const Range range = cone->image(under_zero.slope).meet({-kInfinity, -under_zero.constant});
      if (const auto slab = Slab::of(under_zero.slope, range)) node.cell.cuts.push_back(*slab);
    };
    Affine spent{found.bound - wanted, Vector(box_.size())};
    for (size_t k = 0; k < found.multipliers.size(); ++k) {
      const View row = found.basis.rows[k];
      if (norm(row.subspan(box_.size())) > 0) continue;
      add_scaled(spent.slope, -found.multipliers[k], row.first(box_.size()));
      spent.constant += found.multipliers[k] * found.basis.sides[k];
    }
    cut(spent);
    for (const Affine& plane : tangents_.highest_at(found.z))
      cut({plane.constant + follower_.valuation_range.lower - wanted, plane.slope});
    return node.shrink(*cone);
  }

  // All of the pool for the first nodes, and then each in its turn.
  std::span<const Assignment> pooled() const {
    if (pool.empty() || solved_ <= kFirstNodes) return pool;
    return {&pool[solved_ % pool.size()], 1};
  }

  bool is_optimal(const Claim& claim, double optimum) const {
    return claim.whole() && claim.objective <= optimum + 1.01 * follower_.tolerance;
  }

  // Finds the true cost where it may be a new best. Gives any better assignment than the rival's.
  std::optional<Assignment> sample(const Node& node, const Claim& claim, const Rival& rival) {
    double cost = is_optimal(claim, rival.value()) ? claim.cost : kInfinity;
    if (rival.lp.solved) {
      const Vector z = joined(joined(claim.point, rival.assignment.counts), rival.lp.z);
      cost = min(cost, follower_.valuation.at(rival.assignment.mode, z));
    }
    const double wanted = attainable_ - aim_.accuracy / 4;
    if (!(tangents_.at(claim.point) + cost < wanted)) return std::nullopt;

    const Response truth = respond(follower_, claim.point, {rival.assignment, rival.value()});
    learn(truth);
    const bool tied = is_optimal(claim, truth.optimum);
    if (tied || truth.assignment == rival.assignment) tangents_.touch(claim.point);
    if (tangents_.at(claim.point) + cost < wanted) enter(claim, truth);
    if (tied && tangents_.at(claim.point) + claim.cost < wanted) {
      attainable_ = min(attainable_, tangents_.at(claim.point) + claim.cost);
      if (attainable_ < best_total_ - aim_.accuracy / 4) step_back(node);
    }
    if (!std::isfinite(truth.optimum) || truth.assignment == rival.assignment) return std::nullopt;
    return truth.assignment;
  }

  void learn(const Response& truth) {
    if (!std::isfinite(truth.optimum)) return;
    std::erase(pool, truth.assignment);
    pool.insert(pool.begin(), truth.assignment);
  }

  // A claim that needs the follower's whole tolerance is no sample, but one beside it is.
  void step_back(const Node& node) {
    const double leeway = follower_.safe_share - 0.003;
    const Optimum found = relaxation_.solve(node, tangents_.planes, kInfinity, leeway);
    if (!found.solved) return;
    const Claim claim(follower_, node, found.z, relaxation_.unit());
    enter(claim, respond(follower_, claim.point));
  }

  // The claimed assignment may be tied with the best, and cheaper for the leader.
  void enter(const Claim& claim, const Response& truth) {
    double cost = follower_.leader_cost(claim.point, truth.assignment, truth.optimum);
    if (claim.assignment != truth.assignment)
      cost = min(cost, follower_.leader_cost(claim.point, claim.assignment, truth.optimum));
    caller_.on_sample(claim.point, cost);
    if (tangents_.at(claim.point) + cost < best_total_) tangents_.touch(claim.point);
    if (const double total = tangents_.at(claim.point) + cost; total < best_total_)
      best = claim.point, best_total_ = total, attainable_ = min(attainable_, total);
  }

  // A node whose claim is now far from feasible is solved again first.
  //
  // A count relaxes well, so it waits until rounding it matters more than the value bounds' error.
  // Each branch would otherwise split the same cells again.
  void split(Node node, const Claim& claim, const Ranking& ranking, const Obstacle& obstacle,
             bool underrated) {
    const double tolerance = follower_.tolerance, allowed = node.value_bound_at(claim.point);
    const double optimum = min(ranking.best[0].value(), allowed);
    const double excess = claim.objective - tolerance - optimum;
    const bool deep = claim.objective - tolerance - allowed > max(kDeep * excess, tolerance);
    const double rounding = ranking.claimed - claim.objective;
    node.cell.cuts.clear();
    if (!claim.whole() && (excess <= 0 || rounding > allowed - optimum || box_.empty())) {
      const size_t j = argmax(claim.fractions);
      Node above = node;
      above.counts[j].lower = (node.counts[j].upper = std::floor(claim.counts[j])) + 1;
      push(std::move(above));
    } else if (!deep && !underrated && !box_.empty()) {
      auto where = obstacle.safe ? node.split_at(*obstacle.safe) : std::nullopt;
      const auto [j, value] = where ? *where : node.split_as(obstacle.advice, box_);
      Node above = node;
      above.cell.range(j).lower = node.cell.range(j).upper = value;
      push(std::move(above));
    }
    push(std::move(node));
  }

  const Follower& follower_;
  const Competition competition_;
  const Box box_;
  const Aim aim_;
  const Caller& caller_;
  Tangents tangents_;
  const double first_;
  double best_total_;
  double attainable_;  // under the best sample only where a claim needs the whole tolerance
  NodeRelaxation relaxation_;
  std::vector<Queued> open_;  // a heap
  size_t solved_ = 0, pushed_ = 0;
};

}  // namespace derbid
