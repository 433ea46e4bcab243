// Finds the chains in a program: runs of equalities in which each passes one column on to the next.
//
// In each stage, level = retention * earlier level + gain + the sum of rate * flow. A binary switch
// may let only one of two opposite flows be above zero. A store of energy is such a chain.
#pragma once

#include "sparse.hpp"

namespace derbid {

// Both cross to Python and back as rows of numbers, so that chains are found once for many costs.
struct Flow {
  double column, rate;
  Range bounds;
};

// The last stage of a chain has no level, which is as if that were zero. With a switch, its first
// flow is the one that may run if the switch is on, and its second the one that may if it is off.
struct Stage {
  double level, retention, gain;
  Range bounds;
  double flows, switch_column;

  bool is_last() const { return level < 0; }
  bool has_switch() const { return switch_column >= 0; }
};

class ChainFinder {
 public:
  std::vector<Stage> stages;  // chain after chain
  std::vector<Flow> flows;    // stage after stage

  explicit ChainFinder(const SparseProgram& program)
      : program_(program), holders_(program.columns()), gates_(program.columns()),
        seen_(program.rows()), used_(program.columns()) {
    for (size_t row = 0; row < program.rows(); ++row) {
      if (program.length(row) == 2) note_gate(row);
      if (!is_balance(row)) continue;
      for (const Entry each : program.entries(row)) holders_[each.column].push_back(row);
    }
    for (size_t row = 0; row < program.rows(); ++row) {
      if (seen_[row] || !is_balance(row) || shared(row).size() != 1) continue;
      const size_t stages_before = stages.size(), flows_before = flows.size();
      if (!follow(row)) stages.resize(stages_before), flows.resize(flows_before);
    }
  }

 private:
  static constexpr size_t kLongest = 8;

  // A row that holds a column at zero unless a switch is `open`, and then under `most`.
  struct Gate {
    size_t switch_column = kNone;
    bool open = false;
    double most = 0;
  };

  bool is_balance(size_t row) const {
    if (program_.length(row) > kLongest || program_.sides_of(row).radius() != 0) return false;
    const auto entries = program_.entries(row);
    return std::none_of(entries.begin(), entries.end(),
                        [&](Entry each) { return program_.is_integer(each.column); });
  }

  void note_gate(size_t row) {
    auto entries = program_.entries(row);
    if (program_.is_integer(entries[0].column)) std::swap(entries[0], entries[1]);
    const Entry flow = entries[0], binary = entries[1];
    const Range ends = program_.bounds_of(binary.column), sides = program_.sides_of(row);
    const bool fits = program_.is_integer(binary.column) && ends.lower == 0 && ends.upper == 1 &&
                      program_.cost[0][binary.column] == 0 && !program_.is_integer(flow.column) &&
                      program_.bounds_of(flow.column).lower == 0;
    const double off = divided(sides, flow.value).upper;
    const double on = divided(sides.less(binary.value), flow.value).upper;
    if (fits && min(off, on) == 0) gates_[flow.column] = {binary.column, on > 0, max(off, on)};
  }

  std::vector<Entry> shared(size_t row) const {
    auto entries = program_.entries(row);
    std::erase_if(entries, [&](Entry each) { return holders_[each.column].size() < 2; });
    return entries;
  }

  // From the first row of a chain to its last. False if it turns out to be something else.
  bool follow(size_t row) {
    for (size_t earlier = kNone;;) {
      if (seen_[row]) return false;
      seen_[row] = true;
      Entry before{kNone, 0}, after{kNone, 0};
      for (const Entry each : shared(row)) {
        if (each.column != earlier && after.column != kNone) return false;
        (each.column == earlier ? before : after) = each;
      }
      if (after.column == kNone) return add_stage(row, before.value, {kNone, -before.value});
      const auto& both = holders_[earlier = after.column];
      if (both.size() > 2 || !add_stage(row, before.value, after)) return false;
      row = both[0] + both[1] - row;
    }
  }

  bool add_stage(size_t row, double on_earlier, Entry level) {
    const size_t first = flows.size();
    for (const auto [column, value] : program_.entries(row))
      if (holders_[column].size() == 1)
        flows.push_back({number(column), -value / level.value, program_.bounds_of(column)});
    const auto own = std::span(flows).subspan(first);
    stages.push_back({number(level.column), on_earlier == 0 ? 1 : -on_earlier / level.value,
                      program_.sides_of(row).lower / level.value,
                      level.column == kNone ? Range{} : program_.bounds_of(level.column),
                      number(own.size()), number(pair_up(own))});
    const auto bounded = [](const Flow& flow) { return std::isfinite(flow.bounds.radius()); };
    return stages.back().retention > 0 && std::all_of(own.begin(), own.end(), bounded);
  }

  // Puts two flows first that a switch keeps apart, and gives that switch.
  size_t pair_up(std::span<Flow> own) {
    const auto gate = [&](size_t k) { return gates_[position(own[k].column)]; };
    for (size_t on = 0; on < own.size(); ++on)
      for (size_t off = 0; off < own.size(); ++off) {
        const size_t column = gate(on).switch_column;
        const bool paired = gate(on).open && !gate(off).open && gate(off).switch_column == column;
        if (!paired || used_[column] || own[on].rate * own[off].rate >= 0) continue;
        used_[column] = true;
        std::swap(own[0], own[on]);
        std::swap(own[1], own[off == 0 ? on : off]);
        for (const size_t k : {0, 1}) own[k].bounds.upper = min(own[k].bounds.upper, gate(k).most);
        return column;
      }
    return kNone;
  }

  const SparseProgram& program_;
  std::vector<std::vector<size_t>> holders_;  // by column, the balances that it is in
  std::vector<Gate> gates_;
  std::vector<bool> seen_, used_;  // rows, and switches
};

}  // namespace derbid
