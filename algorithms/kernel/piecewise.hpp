// Continuous piecewise linear functions of one variable, each on an interval.
#pragma once

#include "linear.hpp"

namespace derbid {

struct Corner {
  double x, y;
};

using Curve = std::vector<Corner>;  // from left to right; empty if it is defined nowhere
using CurveView = std::span<const Corner>;

constexpr double kSameX = 1e-12;  // corners that are nearer than this are one

inline double slope(Corner a, Corner b) { return (b.y - a.y) / (b.x - a.x); }

inline double between(Corner a, Corner b, double x) { return a.y + slope(a, b) * (x - a.x); }

// At the nearest point at which it is defined.
inline double value(CurveView curve, double x) {
  if (x <= curve.front().x) return curve.front().y;
  if (x >= curve.back().x) return curve.back().y;
  const auto right =
      std::partition_point(curve.begin(), curve.end(), [&](Corner each) { return each.x <= x; });
  return between(right[-1], *right, x);
}

// Adds a corner on the right. One that this leaves on a straight line goes.
inline void extend(Curve& curve, Corner next) {
  const size_t size = curve.size();
  if (size > 0 && next.x - curve.back().x < kSameX) return;
  const auto straight = [&](Corner first, Corner middle) {
    const double bend = between(first, next, middle.x) - middle.y;
    return abs(bend) <= 1e-14 * (abs(first.y) + abs(next.y));
  };
  if (size > 1 && straight(curve[size - 2], curve.back())) curve.pop_back();
  curve.push_back(next);
}

// The least `a(u) + b(x - u)` for two convex functions: their pieces in the order of their slopes.
inline void convolve(CurveView a, CurveView b, Curve& sum) {
  sum.clear();
  for (size_t i = 0, j = 0;;) {
    extend(sum, {a[i].x + b[j].x, a[i].y + b[j].y});
    const bool a_ends = i + 1 == a.size(), b_ends = j + 1 == b.size();
    if (a_ends && b_ends) return;
    ++(b_ends || (!a_ends && slope(a[i], a[i + 1]) < slope(b[j], b[j + 1])) ? i : j);
  }
}

// The longest convex part of a curve that starts at its first corner.
inline CurveView convex_start(CurveView curve) {
  size_t end = min<size_t>(2, curve.size());
  while (end < curve.size() &&
         slope(curve[end - 2], curve[end - 1]) <= slope(curve[end - 1], curve[end]))
    ++end;
  return curve.first(end);
}

// The lower of two functions whose intervals meet. It must be continuous where one of them ends.
inline void lower_envelope(CurveView a, CurveView b, Curve& lowest) {
  lowest.clear();
  Corner last_a{}, last_b{};
  bool both_before = false;
  for (size_t i = 0, j = 0; i < a.size() || j < b.size();) {
    const double x = min(i < a.size() ? a[i].x : kInfinity, j < b.size() ? b[j].x : kInfinity);
    const auto pass = [&](CurveView curve, size_t& k) {
      if (k < curve.size() && curve[k].x < x + kSameX) return curve[k++].y;
      return k == 0 || k == curve.size() ? kInfinity : between(curve[k - 1], curve[k], x);
    };
    const Corner on_a{x, pass(a, i)}, on_b{x, pass(b, j)};
    const bool both = std::isfinite(on_a.y + on_b.y);
    const double before = last_a.y - last_b.y, now = on_a.y - on_b.y;
    if (both && both_before && before * now < 0) {
      const double crossing = last_a.x + (x - last_a.x) * before / (before - now);
      if (crossing < x - kSameX) extend(lowest, {crossing, between(last_a, on_a, crossing)});
    }
    extend(lowest, {x, min(on_a.y, on_b.y)});
    last_a = on_a, last_b = on_b, both_before = both;
  }
}

// What lies within a range, which the curve may miss by `slack`.
inline void restrict_to(CurveView curve, Range range, double slack, Curve& part) {
  part.clear();
  const Range own{curve.front().x, curve.back().x};
  if (own.lower > range.upper + slack || own.upper < range.lower - slack) return;
  const double first = range.clipped(own.lower), last = range.clipped(own.upper);
  part.push_back({first, value(curve, first)});
  for (const Corner each : curve)
    if (each.x > first + kSameX && each.x < last - kSameX) part.push_back(each);
  if (last > first + kSameX) part.push_back({last, value(curve, last)});
}

}  // namespace derbid
