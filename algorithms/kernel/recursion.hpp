// The exact optimum of a chain, by dynamic programming on its level.
//
// The least cost of reaching each level is piecewise linear. It is convex unless some switch
// matters, which is where running both of its flows at once would pay.
#pragma once

#include <tuple>

#include "chain.hpp"
#include "piecewise.hpp"

namespace derbid {

// What it costs to change the level in one stage, for one setting of its switch or for both.
class Option {
 public:
  Curve cost;  // convex

  // The flow at the place `shut`, if there is one, stays at zero.
  void set(std::span<const Flow> flows, View prices, size_t shut) {
    pieces_.clear();
    Corner corner{0, 0};
    for (size_t k = 0; k < flows.size(); ++k) {
      const Flow& flow = flows[k];
      const double price = prices[position(flow.column)] / flow.rate;
      pieces_.push_back({&flow, price, k == shut ? Range{} : times(flow.rate, flow.bounds)});
      corner.x += pieces_.back().change.lower, corner.y += price * pieces_.back().change.lower;
    }
    // Of equal prices, a flow that lowers the level stops before one that raises it starts.
    std::sort(pieces_.begin(), pieces_.end(), [](const Piece& a, const Piece& b) {
      return std::tuple(a.price, a.change.lower, a.flow) <
             std::tuple(b.price, b.change.lower, b.flow);
    });
    cost.assign(1, corner);
    for (const Piece& piece : pieces_) {
      const double width = piece.change.upper - piece.change.lower;
      corner = {corner.x + width, corner.y + piece.price * width};
      if (width > kSameX) cost.push_back(corner);
    }
  }

  // Writes the cheapest flows for a change of level.
  void share_out(double change, Span values) const {
    double left = change - cost.front().x;
    for (const auto& [flow, _, range] : pieces_) {
      const double own = range.clipped(range.lower + left);
      left -= own - range.lower;
      values[position(flow->column)] =
          flow->bounds.clipped(abs(own) < kSameX ? 0 : own / flow->rate);
    }
  }

 private:
  struct Piece {
    const Flow* flow;
    double price;  // for each unit of level
    Range change;
  };

  std::vector<Piece> pieces_;
};

class Recursion {
 public:
  Recursion(View prices, Span values) : prices_(prices), values_(values) {}

  // Writes the optimum among the values, and gives its cost. That is NaN if the chain looks
  // infeasible, or if its curves have too many corners.
  double solve(std::span<const Stage> stages, std::span<const Flow> flows) {
    steps_.resize(max(steps_.size(), stages.size()));
    reached_.assign(1, {0, 0});
    for (size_t t = 0; t < stages.size(); ++t) {
      prepare(steps_[t], stages[t], flows.first(position(stages[t].flows)));
      flows = flows.subspan(position(stages[t].flows));
      advance(steps_[t], stages[t]);
      if (reached_.empty() || reached_.size() > kMostCorners) return std::nan("");
    }
    double level = 0;
    for (size_t t = stages.size(); t-- > 0;) level = retrace(steps_[t], stages[t], level);
    return reached_[0].y;
  }

 private:
  static constexpr size_t kMostCorners = 5000;
  static constexpr double kSlack = 1e-10;

  struct Step {
    std::span<const Flow> flows;
    Curve idle;  // the least cost of each level that the stage would end at without flows
    Option options[2];
    size_t count = 1;
  };

  void prepare(Step& step, const Stage& stage, std::span<const Flow> flows) const {
    const auto per_level = [&](const Flow& flow) {
      return prices_[position(flow.column)] / flow.rate * (flow.rate > 0 ? 1 : -1);
    };
    const bool matters = stage.has_switch() && per_level(flows[0]) + per_level(flows[1]) < 0;
    step.flows = flows, step.count = matters ? 2 : 1;
    for (size_t k = 0; k < step.count; ++k)
      step.options[k].set(flows, prices_, matters ? k : kNone);
    step.idle.clear();
    for (const auto [x, y] : reached_) extend(step.idle, {stage.retention * x + stage.gain, y});
  }

  // Each convex part of the curve is convolved with each option. The parts go from left to right,
  // so the lowest so far is the result for a shorter curve, and continuous.
  void advance(const Step& step, const Stage& stage) {
    all_.clear();
    for (CurveView rest = step.idle; all_.empty() || rest.size() > 1;) {
      const CurveView part = convex_start(rest);
      rest = rest.subspan(part.size() - 1);
      convolve(part, step.options[0].cost, own_);
      if (step.count == 2) convolve(part, step.options[1].cost, other_), lower(own_, other_);
      all_.empty() ? all_.swap(own_) : lower(all_, own_);
    }
    restrict_to(all_, stage.bounds, kSlack, reached_);
    if (stage.is_last()) return;
    for (auto& [x, y] : reached_) y += prices_[position(stage.level)] * x;
  }

  void lower(Curve& curve, CurveView other) {
    lower_envelope(curve, other, scratch_);
    curve.swap(scratch_);
  }

  // Writes the stage's best way to a level, and gives the level before. The best is at a corner of
  // one curve or the other. Of equally good ones it takes the smallest change.
  double retrace(const Step& step, const Stage& stage, double level) {
    const Option* chosen = step.options;
    double least = kInfinity, best = 0;
    const Range from{level - step.idle.back().x, level - step.idle.front().x};
    for (const Option& option : std::span(step.options, step.count)) {
      const Range own{option.cost.front().x, option.cost.back().x};
      if (own.meet(from).radius() < -kSlack) continue;
      const auto consider = [&](double wanted) {
        const double change = own.clipped(from.clipped(wanted));
        const double before = value(step.idle, level - change), now = value(option.cost, change);
        const double tie = 1e-13 * (abs(before) + abs(now)), total = before + now;
        if (total < least - tie || (total <= least + tie && abs(change) < abs(best)))
          least = min(least, total), best = change, chosen = &option;
      };
      consider(0);
      for (const Corner each : option.cost) consider(each.x);
      for (const Corner each : step.idle)
        if (own.clipped(level - each.x) == level - each.x) consider(level - each.x);
    }
    chosen->share_out(best, values_);
    if (!stage.is_last()) values_[position(stage.level)] = stage.bounds.clipped(level);
    if (stage.has_switch())
      values_[position(stage.switch_column)] = values_[position(step.flows[0].column)] > 0;
    return (level - best - stage.gain) / stage.retention;
  }

  View prices_;
  Span values_;
  std::vector<Step> steps_;
  Curve reached_, all_, own_, other_, scratch_;
};

}  // namespace derbid
