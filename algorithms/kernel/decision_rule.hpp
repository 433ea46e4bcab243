// Chooses how a follower's controls move with the linking variables. Any choice is valid.
//
// The rule keeps limits and terms still in the least-squares sense, each the more firmly the less
// room it has. On a small cell that is the optimal basis, and on a large one a damped version.
#pragma once

#include "cell.hpp"
#include "follower.hpp"

namespace derbid {

constexpr double kHarmless = 0.5;  // of a row's room: a swing that is not worth bounding closely

class DecisionRules {
 public:
  explicit DecisionRules(const Follower& follower)
      : limits_(follower.limits.rows), rows_(follower.limits) {
    const MatrixView terms = follower.objective.terms;
    for (size_t i = 0; i < terms.rows; ++i) rows_.append(terms[i]);
    on_linking_ = MatrixView(rows_).before(follower.linking);
    on_controls_ = MatrixView(rows_).from(follower.linking + follower.counts);
    for (size_t i = 0; i < rows_.rows(); ++i) lengths_.push_back(norm(on_controls_[i]) + kTiny);
    find_bounding_pairs();
  }

  DecisionRules(const DecisionRules&) = delete;

  // The follower's limits, and then its objective's terms.
  size_t rows() const { return rows_.rows(); }
  View on_controls(size_t row) const { return on_controls_[row]; }

  // Writes a row's slope in the linking variables once the controls follow a rule.
  View slope_under(const Matrix& rule, size_t row, Span slope) const {
    std::copy(on_linking_[row].begin(), on_linking_[row].end(), slope.begin());
    add_rows(slope, on_controls_[row], rule);
    return slope;
  }

  // By control and linking variable. `room` is each row's distance from zero at the optimum that
  // has these `duals`, and `weights` are those of the terms.
  Matrix fit(View room, View duals, View weights, BoxView box, Swings& swings) const {
    const double pull = dot(weights, View(lengths_).subspan(limits_));
    Vector firmness(rows()), eased(rows());
    for (size_t i = 0; i < rows(); ++i) firmness[i] = image(on_linking_[i], box).radius();
    const double reach = dot(weights, View(firmness).subspan(limits_)) / (pull + kTiny) + kTiny;
    double total = kTiny;
    for (size_t i = 0; i < rows(); ++i) {
      const double swing = firmness[i] + lengths_[i] * reach;
      const double worth = i < limits_ ? max(kLimitWorth * pull, duals[i]) : weights[i - limits_];
      eased[i] = room[i] + kKink * swing + kTiny;
      firmness[i] = worth * swing / (eased[i] * eased[i]);
      total += firmness[i] * lengths_[i] * lengths_[i];
    }
    scale(firmness, 1 / total);

    const auto binds = [&](size_t i) { return single_[i] && duals[i] > 1e-6 * pull; };
    const auto gap = [&](size_t i) { return room[i] / lengths_[i] + 1e-13 * !binds(i) + kTiny; };
    const auto place = [&](Pair pair) { return gap(pair.low) / (gap(pair.high) + gap(pair.low)); };
    for (size_t i = 0; i < limits_; ++i) firmness[i] += kFirm * binds(i);

    Matrix rule = least_squares(firmness);
    Vector slope(box.size()), rises(limits_);
    const auto measure = [&](size_t i) {
      rises[i] = swings.rise(slope_under(rule, i, slope), kHarmless * room[i]);
    };
    const auto spare = [&](size_t i) { return (room[i] - rises[i]) / lengths_[i]; };
    const auto squeezed = [&](Pair pair) { return spare(pair.high) + spare(pair.low) < 0; };
    for (size_t i = 0; i < limits_; ++i) {
      measure(i);
      const double over = binds(i) ? 1.0 : Range{1, kMostOver}.clipped(rises[i] / eased[i]);
      firmness[i] *= over * over;
    }
    for (const Pair pair : pairs_) {
      if (!squeezed(pair)) continue;
      firmness[pair.high] += kSqueezed * place(pair) / square(lengths_[pair.high]);
      firmness[pair.low] += kSqueezed * (1 - place(pair)) / square(lengths_[pair.low]);
    }
    rule = least_squares(firmness);
    for (size_t i = 0; i < limits_; ++i)
      if (single_[i]) measure(i);

    // A control at a bound, or without room to swing, keeps its exact place between its bounds.
    for (const Pair pair : pairs_) {
      if (!(squeezed(pair) || binds(pair.high) || binds(pair.low))) continue;
      const Span own = rule[pair.control];
      std::fill(own.begin(), own.end(), 0.0);
      add_scaled(own, (1 - place(pair)) / lengths_[pair.low], on_linking_[pair.low]);
      add_scaled(own, -place(pair) / lengths_[pair.high], on_linking_[pair.high]);
    }
    return rule;
  }

 private:
  static constexpr double kKink = 0.03;       // of its swing: the least room a row is taken to have
  static constexpr double kLimitWorth = 0.3;  // of all the terms together
  static constexpr double kFirm = 1e9, kSqueezed = 10, kMostOver = 30, kRidge = 1e-9;

  // Two limits that bound one control, from above and from below.
  struct Pair {
    size_t control, high, low;
  };

  void find_bounding_pairs() {
    for (size_t i = 0; i < limits_; ++i) {
      const View row = on_controls_[i];
      single_.push_back(row.size() - std::count(row.begin(), row.end(), 0.0) == 1);
    }
    for (size_t control = 0; control < on_controls_.columns; ++control)
      for (size_t high = 0; high < limits_; ++high) {
        if (!single_[high] || on_controls_[high][control] <= 0) continue;
        for (size_t low = 0; low < limits_; ++low)
          if (single_[low] && on_controls_[low][control] < 0)
            pairs_.push_back({control, high, low});
      }
  }

  Matrix least_squares(View firmness) const {
    const size_t size = on_controls_.columns;
    Matrix gram(size, size), pulls(size, on_linking_.columns);
    for (size_t i = 0; i < rows(); ++i)
      for (size_t c = 0; c < size; ++c) {
        const double weight = firmness[i] * on_controls_[i][c];
        if (weight == 0) continue;
        add_scaled(gram[c], weight, on_controls_[i]);
        add_scaled(pulls[c], -weight, on_linking_[i]);
      }
    for (size_t c = 0; c < size; ++c) gram[c][c] += 1e-12 * gram[c][c] + kRidge;
    return solved(gram, pulls).value_or(Matrix(size, on_linking_.columns));
  }

  size_t limits_;
  Matrix rows_;
  MatrixView on_linking_, on_controls_;
  Vector lengths_;            // of each row's part on the controls
  std::vector<bool> single_;  // by limit, whether it has one control
  std::vector<Pair> pairs_;
};

}  // namespace derbid
