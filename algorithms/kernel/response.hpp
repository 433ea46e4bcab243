// A follower's best assignments at a point, by branch and bound over its modes and counts.
#pragma once

#include "follower.hpp"

namespace derbid {

struct Response {
  Assignment assignment;
  double optimum = kInfinity;  // infinite if there is no response
  Vector rest = {};            // its counts, its controls and its optimum, once the search has them
};

class ResponseSearch {
 public:
  Response best;
  std::vector<Response> rivals;  // each with a bound on its optimum
  double limit = kInfinity;      // no assignment that is not among them has a lower optimum

  // With a margin, it lists all assignments that may come within that of the best.
  ResponseSearch(const Follower& follower, View point, Response known, double margin)
      : best(std::move(known)), counts_(follower.counts), margin_(margin) {
    for (mode_ = 0; mode_ < follower.modes(); ++mode_) {
      Restricted aim(follower.objective, mode_, point);
      const Vector sides = follower.sides_given(mode_, point);
      Lp lp = follower.lp_over(follower.rest_of_box(point.size()), sides, follower.objective_range,
                               {aim.under_last_column()});
      solves_ = 0;
      search(lp, nullptr, -kInfinity);
    }
    std::erase_if(rivals, [&](const Response& rival) { return rival.optimum >= cutoff(); });
    limit = min(limit, cutoff());
  }

 private:
  static constexpr double kWhole = 1e-7;
  static constexpr size_t kMostSolves = 2000;  // in one mode

  double cutoff() const { return best.optimum + margin_; }

  // Depth first, and the nearest whole number first.
  void search(Lp& lp, const Basis* start, double inherited) {
    if (++solves_ > kMostSolves) {
      limit = min(limit, inherited);
      return;
    }
    const Optimum found = solve(lp, cutoff(), start);
    if (found.bound >= cutoff()) return;
    Vector rounded(counts_), urges(counts_ + 1);
    for (size_t j = 0; j < counts_; ++j) {
      rounded[j] = lp.box[j].clipped(std::round(found.z[j]));
      urges[j] = lp.box[j].radius() > 0 ? kTiny + abs(found.z[j] - rounded[j]) : -1.0;
    }
    const size_t j = argmax(urges);
    if (urges[j] < kWhole) {
      if (found.last_if_solved() < best.optimum) best = {{mode_, rounded}, found.z.back(), found.z};
      if (margin_ == 0) return;
      if (j == counts_) return rivals.push_back({{mode_, rounded}, found.bound});
    }
    const Range all = lp.box[j];
    const Range below{all.lower, rounded[j] - 1}, above{rounded[j] + 1, all.upper};
    for (const Range part : {Range{rounded[j], rounded[j]}, below, above}) {
      if (!(part.radius() >= 0)) continue;
      lp.box[j] = part;
      search(lp, &found.basis, found.bound);
    }
    lp.box[j] = all;
  }

  size_t counts_, mode_ = 0, solves_ = 0;
  double margin_;
};

// Improves on a known response. That is exact unless counts are many, and no bound relies on it.
inline Response respond(const Follower& follower, View point, Response known = {}) {
  return ResponseSearch(follower, point, std::move(known), 0).best;
}

}  // namespace derbid
