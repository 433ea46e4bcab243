// A follower as a family of small dense LPs; followers/dense.py explains
// the form, and owns the numbers.
#pragma once

#include "cell.hpp"
#include "simplex.hpp"

namespace derbid {

// By mode, the function `weights @ |terms @ z + offsets| + slopes @ z + constants`.
struct Convex {
  MatrixView terms, offsets, weights, slopes, constants;

  double linear_at(size_t mode, View z) const {
    return dot(z.first(min(z.size(), slopes.columns)), slopes[mode]) + constants[0][mode];
  }

  double at(size_t mode, View z) const {
    double total = linear_at(mode, z);
    for (size_t i = 0; i < terms.rows; ++i)
      total += weights[mode][i] * abs(dot(terms[i], z) + offsets[mode][i]);
    return total;
  }

  // The terms' offsets once the first columns of z have these values.
  Vector offsets_given(size_t mode, View first) const {
    Vector given = copied(offsets[mode]);
    for (size_t i = 0; i < terms.rows; ++i) given[i] += dot(first, terms[i]);
    return given;
  }

  // Bounds that hold in all modes.
  Range range(BoxView box) const {
    Range all{kInfinity, -kInfinity};
    for (size_t mode = 0; mode < slopes.rows; ++mode) {
      Range own = image(slopes[mode], box);
      for (size_t i = 0; i < terms.rows; ++i) {
        const Range term = image(terms[i], box);
        own.upper += weights[mode][i] * (abs(term.centre() + offsets[mode][i]) + term.radius());
      }
      all = {min(all.lower, own.lower + constants[0][mode]),
             max(all.upper, own.upper + constants[0][mode])};
    }
    return all;
  }
};

// A `DenseFollower`, as Python hands it over.
struct Form {
  size_t linking, counts;
  double tolerance;
  double safe_share;  // of the tolerance, which a sample may use
  MatrixView box, limits, sides, spread;
  Convex objective, valuation;
  const Convex* caps;
  size_t cap_count;
};

struct Assignment {
  size_t mode = 0;
  Vector counts;

  bool operator==(const Assignment&) const = default;
};

// A function in one mode, over the columns of z that follow some known ones, and one more column.
struct Restricted {
  MatrixView terms;
  Vector offsets, floors;
  View weights;
  Matrix slope;
  double side;

  Restricted(const Convex& function, size_t mode, View first)
      : terms(function.terms.from(first.size())), offsets(function.offsets_given(mode, first)),
        weights(function.weights[mode]), slope(0, terms.columns + 1),
        side(-function.linear_at(mode, first)) {
    slope.append(function.slopes[mode].subspan(first.size()));
  }

  // The constraint that it is at most the last column, or at most a number.
  AbsoluteSum under_last_column() {
    slope[0].back() = -1;
    return under(0);
  }

  AbsoluteSum under(double most) {
    side += most;
    return {terms, offsets, weights, floors, {slope, {&side, 1}}};
  }
};

class Follower : public Form {
 public:
  const Box whole;  // every feasible z is within it
  const Range objective_range, valuation_range;

  explicit Follower(const Form& form)
      : Form(form), whole(box_of(box)), objective_range(objective.range(whole)),
        valuation_range(valuation.range(whole)) {}

  size_t modes() const { return sides.rows; }
  size_t size() const { return whole.size(); }
  BoxView rest_of_box(size_t known) const { return BoxView(whole).subspan(known); }

  // The limits' sides once the first columns of z have these values.
  Vector sides_given(size_t mode, View first) const {
    Vector given = copied(sides[mode]);
    for (size_t i = 0; i < limits.rows; ++i) given[i] -= dot(first, limits[i]);
    return given;
  }

  // What a sum of the limits with these weights asks of the linking variables, if there is to be a
  // response in this mode and with counts in these ranges.
  std::optional<Slab> wall(View weights, size_t mode, BoxView count_ranges) const {
    Vector sum(size());
    add_rows(sum, weights, limits);
    const double longest = weights[argmax(weights)] + kTiny;
    const double most =
        dot(weights, sides[mode]) - image(View(sum).subspan(linking, counts), count_ranges).lower -
        image(View(sum).subspan(linking + counts), rest_of_box(linking + counts)).lower;
    scale(sum, 1 / longest);
    return Slab::of(View(sum).first(linking), {-kInfinity, most / longest});
  }

  // The LP over the last columns of z, in a box and under the limits with these sides, and then
  // over one more column in `values`, which it minimises.
  Lp lp_over(BoxView rest, View given_sides, Range values, std::vector<AbsoluteSum> sums) const {
    Lp lp{Vector(rest.size() + 1),
          Box(rest.size() + 1, {values.lower - 1, values.upper + 1}),
          {{limits.from(size() - rest.size()), given_sides}},
          std::move(sums),
          kNoise * (values.upper - values.lower + tolerance)};
    std::copy(rest.begin(), rest.end(), lp.box.begin());
    lp.cost.back() = 1;
    return lp;
  }

  // The follower's optimum over its controls, at a point and with an assignment.
  Optimum optimum(View point, const Assignment& assignment, double cutoff = kInfinity) const {
    const Vector first = joined(point, assignment.counts);
    Restricted aim(objective, assignment.mode, first);
    const Vector given = sides_given(assignment.mode, first);
    const BoxView rest = rest_of_box(first.size());
    return solve(lp_over(rest, given, objective_range, {aim.under_last_column()}), cutoff);
  }

  // The cheapest valuation with an assignment, among the controls that count as optimal.
  double leader_cost(View point, const Assignment& assignment, double optimum) const {
    if (!std::isfinite(optimum)) return kInfinity;
    const Vector first = joined(point, assignment.counts);
    Restricted paid(valuation, assignment.mode, first), aim(objective, assignment.mode, first);
    const Vector given = sides_given(assignment.mode, first);
    std::vector sums = {paid.under_last_column(), aim.under(optimum + safe_share * tolerance)};
    return solve(lp_over(rest_of_box(first.size()), given, valuation_range, sums)).last_if_solved();
  }

 private:
  static constexpr double kNoise = 1e-9;  // of a function's range
};

}  // namespace derbid
