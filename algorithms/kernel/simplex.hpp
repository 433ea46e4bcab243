// The dual simplex method for LPs of a dozen or two columns, on which a solver would spend longer
// being called than solving.
//
// A basis is as many valid inequalities as z has entries. A sum of absolute values needs no columns
// of its own, as the inequality for the present signs is made when it is violated.
//
// The bound is computed afresh from the last multipliers and the box (Neumaier and Shcherbina), so
// it holds however the pivots went.
#pragma once

#include "linear.hpp"

namespace derbid {

// `matrix @ z <= sides`, on the first columns of z.
struct Rows {
  MatrixView matrix;
  View sides;
};

// The sum of `weights * max(|terms @ z + offsets|, floors)`, added to each of some rows.
struct AbsoluteSum {
  MatrixView terms;
  View offsets, weights;
  View floors;  // may be empty, for zeros
  Rows rows;
};

// Minimise `cost @ z` in a finite box. Rows should have a length of about one.
struct Lp {
  Vector cost;
  Box box;
  std::vector<Rows> rows;
  std::vector<AbsoluteSum> sums;
  double noise = 0;  // by about which each zero cost is perturbed, so that every pivot gains
};

// The inequalities `rows @ z <= sides` that meet at a point.
struct Basis {
  Matrix rows;
  Vector sides;
};

struct Optimum {
  Vector z;
  bool solved = false;        // if not, the LP is infeasible, was cut off or ran out of pivots
  double bound = -kInfinity;  // no feasible point costs less; infinite if there is none
  Basis basis;
  Vector multipliers;  // of the basis
  Vector duals;        // of the LP's first `Rows`, at the optimum or in the ray that denies one

  double last_if_solved() const { return solved ? z.back() : kInfinity; }
};

class Simplex {
 public:
  // `start` must come from the same cost and noise, and from constraints that these imply.
  Simplex(const Lp& lp, const Basis* start)
      : lp_(lp), size_(lp.cost.size()), cost_(lp.cost), labels_(size_, kUnlabelled),
        entering_(size_), trial_(size_), mix_(size_) {
    for (size_t j = 0; j < size_; ++j)
      if (cost_[j] == 0) cost_[j] = lp.noise * (1 + j * kGolden - std::floor(j * kGolden));
    if (start == nullptr || !start_from(*start)) start_from_box();
    at_.z.resize(size_);
    at_.multipliers.resize(size_);
    add_rows(at_.z, at_.basis.sides, edges_);
    for (size_t k = 0; k < size_; ++k) at_.multipliers[k] = max(-dot(cost_, edges_[k]), 0.0);
  }

  // Pivots until the LP is solved, or its objective reaches the cutoff.
  Optimum run(double cutoff) && {
    // The perturbation must not stop an LP whose true bound is still under its cutoff.
    for (size_t j = 0; j < size_; ++j) cutoff += 2 * lp_.box[j].size() * (cost_[j] - lp_.cost[j]);
    bool blocked = false;
    for (size_t pivots = 0; pivots < kPivotsAColumn * size_ && !blocked; ++pivots) {
      find_most_violated();
      at_.solved = violation_ <= kTolerance;
      if (at_.solved || !(dot(cost_, at_.z) < cutoff)) break;
      blocked = !pivot();
    }
    at_.bound = least(lp_.cost, at_.multipliers);
    at_.duals.resize(lp_.rows.front().sides.size());
    blocked ? follow_ray() : add_duals(at_.multipliers);
    if (std::isnan(at_.bound)) at_.bound = -kInfinity, at_.solved = false;
    return std::move(at_);
  }

 private:
  static constexpr double kPivot = 1e-9;  // of the largest entry in the row
  static constexpr double kTolerance = 1e-9;
  static constexpr double kGolden = 0.6180339887498949;
  static constexpr size_t kPivotsAColumn = 40;
  static constexpr size_t kUnlabelled = std::numeric_limits<size_t>::max();

  bool start_from(const Basis& start) {
    const auto inverse = solved(start.rows, Matrix::identity(size_));
    if (!inverse) return false;
    at_.basis = start;
    edges_ = Matrix(size_, size_);
    for (size_t k = 0; k < size_; ++k)
      for (size_t j = 0; j < size_; ++j) edges_[k][j] = (*inverse)[j][k];
    return true;
  }

  void start_from_box() {
    edges_ = Matrix(size_, size_);
    at_.basis.sides.resize(size_);
    for (size_t j = 0; j < size_; ++j) {
      edges_[j][j] = cost_[j] < 0 ? 1 : -1;
      at_.basis.sides[j] = cost_[j] < 0 ? lp_.box[j].upper : -lp_.box[j].lower;
    }
    at_.basis.rows = edges_;
  }

  // The row that z is furthest beyond, and how far.
  std::pair<size_t, double> worst_of(const Rows& rows) const {
    std::pair<size_t, double> worst = {0, -kInfinity};
    for (size_t i = 0; i < rows.sides.size(); ++i)
      if (const double excess = dot(rows.matrix[i], at_.z) - rows.sides[i]; excess > worst.second)
        worst = {i, excess};
    return worst;
  }

  void choose(View row, double side, double violation, size_t label = kUnlabelled) {
    std::fill(std::copy(row.begin(), row.end(), entering_.begin()), entering_.end(), 0.0);
    side_ = side, violation_ = violation, label_ = label;
  }

  void find_most_violated() {
    violation_ = 0;
    for (size_t j = 0; j < size_; ++j) {
      const double above = at_.z[j] - lp_.box[j].upper, below = lp_.box[j].lower - at_.z[j];
      if (max(above, below) <= violation_) continue;
      choose({}, above > below ? lp_.box[j].upper : -lp_.box[j].lower, max(above, below));
      entering_[j] = above > below ? 1 : -1;
    }
    for (const Rows& rows : lp_.rows)
      if (const auto [i, excess] = worst_of(rows); excess > violation_)
        choose(rows.matrix[i], rows.sides[i], excess, &rows == &lp_.rows[0] ? i : kUnlabelled);
    for (const AbsoluteSum& sum : lp_.sums) try_cut_from(sum);
  }

  void try_cut_from(const AbsoluteSum& sum) {
    auto [worst, excess] = worst_of(sum.rows);
    if (excess == -kInfinity) return;
    double side = sum.rows.sides[worst];
    signs_.resize(sum.terms.rows);
    for (size_t i = 0; i < signs_.size(); ++i) {
      const double value = dot(sum.terms[i], at_.z) + sum.offsets[i];
      const double floor = sum.floors.empty() ? 0.0 : sum.floors[i];
      const bool flat = abs(value) < floor;
      signs_[i] = flat ? 0.0 : std::copysign(sum.weights[i], value);
      excess += sum.weights[i] * max(abs(value), floor);
      side -= flat ? sum.weights[i] * floor : signs_[i] * sum.offsets[i];
    }
    if (excess <= 0) return;
    std::fill(trial_.begin(), trial_.end(), 0.0);
    add_scaled(trial_, 1, sum.rows.matrix[worst]);
    add_rows(trial_, signs_, sum.terms);
    const double length = norm(trial_) + kPivot;
    if (excess / length <= violation_) return;
    scale(trial_, 1 / length);
    choose(trial_, side / length, excess / length);
  }

  // False if no row can leave the basis.
  bool pivot() {
    double largest = 0, least_ratio = kInfinity;
    for (size_t k = 0; k < size_; ++k) {
      mix_[k] = dot(entering_, edges_[k]);
      largest = max(largest, abs(mix_[k]));
    }
    size_t leaving = size_;
    Vector& duals = at_.multipliers;
    for (size_t k = 0; k < size_; ++k) {
      if (!(mix_[k] > kPivot * (1 + largest))) continue;
      if (const double ratio = (duals[k] + 1e-3 * lp_.noise) / mix_[k]; ratio < least_ratio)
        least_ratio = ratio, leaving = k;
    }
    if (leaving == size_) return false;

    const double step = duals[leaving] / mix_[leaving];
    scale(edges_[leaving], 1 / mix_[leaving]);
    add_scaled(at_.z, -violation_, edges_[leaving]);
    for (size_t k = 0; k < size_; ++k) {
      if (k == leaving || mix_[k] == 0) continue;
      duals[k] = max(duals[k] - step * mix_[k], 0.0);
      add_scaled(edges_[k], -mix_[k], edges_[leaving]);
    }
    duals[leaving] = step;
    std::copy(entering_.begin(), entering_.end(), at_.basis.rows[leaving].begin());
    at_.basis.sides[leaving] = side_, labels_[leaving] = label_;
    return true;
  }

  // A lower bound on `slope @ z`, from multipliers of the basis that are not negative.
  double least(View slope, View multipliers) {
    std::copy(slope.begin(), slope.end(), trial_.begin());
    add_rows(trial_, multipliers, at_.basis.rows);
    return image(trial_, lp_.box).lower - dot(multipliers, at_.basis.sides);
  }

  void follow_ray() {
    double weight = 1;
    for (double& share : mix_) weight += share = max(-share, 0.0);
    if (least(entering_, mix_) - side_ > 1e-12 * weight) at_.bound = kInfinity;
    add_duals(mix_);
    if (label_ != kUnlabelled) at_.duals[label_] = 1;
  }

  void add_duals(View multipliers) {
    for (size_t k = 0; k < size_; ++k)
      if (labels_[k] != kUnlabelled) at_.duals[labels_[k]] = multipliers[k];
  }

  const Lp& lp_;
  size_t size_;
  Vector cost_;  // perturbed
  Optimum at_;
  Matrix edges_;                // the columns of the basis's inverse
  std::vector<size_t> labels_;  // for each row of the basis, its place in the LP's first `Rows`

  // The inequality that enters the basis next, and room to work in.
  Vector entering_, trial_, mix_, signs_;
  double side_ = 0, violation_ = 0;
  size_t label_ = kUnlabelled;
};

inline Optimum solve(const Lp& lp, double cutoff = kInfinity, const Basis* start = nullptr) {
  return Simplex(lp, start).run(cutoff);
}

// The points `vertex + weights @ priced + shares @ free`, give or take `error`. Weights and shares
// are between zero and one, and the weights add up to at most one.
struct Cone {
  Vector vertex, error;
  Matrix priced, free;

  // It holds all feasible points within `room` of the bound. Each is the basis's vertex moved along
  // its edges, at the prices of their multipliers. None if the basis is singular.
  static std::optional<Cone> of(const Optimum& found, BoxView box, double room) {
    const auto& [rows, sides] = found.basis;
    const size_t size = sides.size();
    const auto inverse = solved(rows, Matrix::identity(size));
    if (!inverse) return std::nullopt;
    Cone cone{Vector(size), Vector(size, 1e-10), Matrix(0, size), Matrix(0, size)};
    Vector residual(size);
    for (size_t j = 0; j < size; ++j) {
      cone.vertex[j] = dot((*inverse)[j], sides);
      std::fill(residual.begin(), residual.end(), 0.0);
      add_rows(residual, (*inverse)[j], rows);
      residual[j] -= 1;
      cone.error[j] += derbid::image(residual, box).size();
      if (!std::isfinite(cone.vertex[j] + cone.error[j])) return std::nullopt;
    }
    for (size_t k = 0; k < size; ++k) {
      const double affordable = room / (found.multipliers[k] + kTiny);
      const double possible = max(sides[k] - derbid::image(rows[k], box).lower, 0.0);
      const Span edge = (affordable < possible ? cone.priced : cone.free).append();
      for (size_t j = 0; j < size; ++j) edge[j] = -(*inverse)[j][k] * min(affordable, possible);
    }
    return cone;
  }

  // Bounds on `form @ z`, where the form starts at this column.
  Range image(View form, size_t first = 0) const {
    Range moves;
    for (size_t k = 0; k < priced.rows(); ++k) {
      const double move = dot(form, priced[k].subspan(first));
      moves = {min(moves.lower, move), max(moves.upper, move)};
    }
    for (size_t k = 0; k < free.rows(); ++k) {
      const double move = dot(form, free[k].subspan(first));
      (move < 0 ? moves.lower : moves.upper) += move;
    }
    double slack = 0;
    for (size_t j = 0; j < form.size(); ++j) slack += abs(form[j]) * error[first + j];
    const double there = dot(form, View(vertex).subspan(first));
    return {there + moves.lower - slack, there + moves.upper + slack};
  }
};

}  // namespace derbid
