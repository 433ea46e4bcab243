// The C functions that calls.py loads. An assignment crosses as a row: its mode, then its counts.
#include <cstring>

#include "proof.hpp"
#include "recursion.hpp"
#include "reduction.hpp"

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

using namespace derbid;

struct Receiver {
  int (*take)(double* count_and_numbers);  // answers whether it has failed
};

namespace {

enum Outcome { kDone, kCallerFailed, kOutOfMemory };

struct CallerFailed {};

// No exception may cross into Python.
template <typename Work>
int guarded(Work work) {
  try {
    work();
    return kDone;
  } catch (const CallerFailed&) {
    return kCallerFailed;
  } catch (const std::bad_alloc&) {
    return kOutOfMemory;
  }
}

void write(View values, double* out) { std::copy(values.begin(), values.end(), out); }

void write(const Assignment& assignment, double* row) {
  row[0] = static_cast<double>(assignment.mode);
  write(assignment.counts, row + 1);
}

Assignment assignment_of(View row) { return {static_cast<size_t>(row[0]), copied(row.subspan(1))}; }

// Hands over an array of numbers, or of records that hold only numbers.
template <typename Record>
void hand_over(const Receiver& receiver, const std::vector<Record>& records) {
  Vector numbers(1 + records.size() * sizeof(Record) / sizeof(double));
  numbers[0] = number(numbers.size() - 1);
  if (!records.empty()) std::memcpy(&numbers[1], records.data(), records.size() * sizeof(Record));
  if (receiver.take(numbers.data())) throw CallerFailed();
}

template <typename Record>
std::vector<Record> records_of(MatrixView rows) {
  std::vector<Record> records(rows.rows);
  if (rows.rows)
    std::memcpy(static_cast<void*>(records.data()), rows.data, rows.rows * sizeof(Record));
  return records;
}

}  // namespace

// Each answers whether the proof is to stop.
struct Callbacks {
  int (*tangent)(double* numbers);  // overwrites a point and a NaN with a slope and a constant
  int (*on_sample)(double* point_and_cost);
  int (*on_pooled)(double* assignment);
  int (*poll)(double* nothing);
};

EXPORT int fingerprint() { return DERBID_FINGERPRINT; }

// Writes a row for each point: the best assignment, its optimum, and its cost to the leader, who
// may have the choice among ties. It also writes each z at the optimum.
EXPORT int best_responses(const Form* form, const MatrixView* points, const bool* cheapest,
                          double* rows, double* responses) {
  return guarded([&] {
    const Follower follower(*form);
    for (size_t i = 0; i < points->rows; ++i, rows += follower.counts + 3) {
      const View point = (*points)[i];
      const auto [assignment, optimum, rest] = respond(follower, point);
      write(assignment, rows);
      rows[follower.counts + 1] = optimum;
      rows[follower.counts + 2] = kInfinity;
      if (!std::isfinite(optimum)) continue;
      const Vector z = joined(point, View(rest).first(rest.size() - 1));
      write(z, responses + i * z.size());
      rows[follower.counts + 2] = *cheapest ? follower.leader_cost(point, assignment, optimum)
                                            : follower.valuation.at(assignment.mode, z);
    }
  });
}

// Writes a row for each rival that has room: its assignment and its bound. `limit` is the margin
// before, and afterwards a bound on all other assignments.
EXPORT int list_rivals(const Form* form, const MatrixView* point, const size_t* room, double* rows,
                       double* limit) {
  return guarded([&] {
    const Follower follower(*form);
    const ResponseSearch search(follower, (*point)[0], {}, *limit);
    *limit = search.limit;
    for (size_t i = 0; i < search.rivals.size(); ++i) {
      const auto& [assignment, bound, _] = search.rivals[i];
      if (i < *room) {
        write(assignment, rows + i * (follower.counts + 2));
        rows[i * (follower.counts + 2) + follower.counts + 1] = bound;
      } else {
        *limit = min(*limit, bound);
      }
    }
  });
}

// Writes the assignment's optimum at the point and, if there is one, a bound's slope and constant.
EXPORT int bound_value(const Form* form, const MatrixView* box, const MatrixView* point,
                       const MatrixView* assigned, double* optimum, double* plane) {
  return guarded([&] {
    const Follower follower(*form);
    const Assignment assignment = assignment_of((*assigned)[0]);
    const Optimum found = follower.optimum((*point)[0], assignment);
    *optimum = found.last_if_solved();
    if (!found.solved) return;
    const DecisionRules rules(follower);
    const Cell cell{box_of(*box), {}, {}};
    const auto bound = value_bound(follower, rules, cell, (*point)[0], assignment, found);
    if (bound.plane) write(joined(bound.plane->slope, {&bound.plane->constant, 1}), plane);
  });
}

// `best` is the point of the best sample, before and after. The pool is reported last to first.
EXPORT int prove(const Form* form, const MatrixView* box, const MatrixView* pool, const Aim* aim,
                 const Callbacks* callbacks, double* best, Proof* proof) {
  return guarded([&] {
    const Follower follower(*form);
    const auto tangent = [&](View point) {
      const double unset[] = {std::nan("")};
      Vector plane = joined(point, unset);
      if (callbacks->tangent(plane.data()) || std::isnan(plane.back())) throw CallerFailed();
      return Affine{plane.back(), Vector(plane.begin(), plane.end() - 1)};
    };
    const auto on_sample = [&](View point, double cost) {
      if (callbacks->on_sample(joined(point, {&cost, 1}).data())) throw CallerFailed();
    };
    const Caller caller{tangent, on_sample, [&] { return callbacks->poll(nullptr) != 0; }};
    std::vector<Assignment> known;
    for (size_t i = 0; i < pool->rows; ++i) known.push_back(assignment_of((*pool)[i]));

    Tree tree(follower, box_of(*box), {best, follower.linking}, known, *aim, caller);
    *proof = tree.run();
    write(tree.best, best);
    Vector row(follower.counts + 1);
    for (auto each = tree.pool.rbegin(); each != tree.pool.rend(); ++each) {
      write(*each, row.data());
      callbacks->on_pooled(row.data());
    }
  });
}

// Hands over the bounds of the columns that are kept, those columns, and the rows that are kept.
// Then come sums over those columns, as compressed rows with constants: each row that is kept, each
// column, and the cost. It hands over nothing if the program is better left to a solver.
EXPORT int reduce(const SparseProgram* program, const Receiver* receiver) {
  return guarded([&] {
    Reduction reduction(*program);
    if (!reduction.run()) return;
    Vector columns, rows, places(program->columns()), starts{0}, indices, values, constants;
    Box bounds;
    for (size_t j = 0; j < program->columns(); ++j) {
      places[j] = number(columns.size());
      if (reduction.is_kept(j)) columns.push_back(number(j)), bounds.push_back(reduction.bounds[j]);
    }
    const auto add = [&](const std::vector<Entry>& entries) {
      const Expression sum = reduction.expanded(entries);
      for (const Entry each : sum.entries)
        indices.push_back(places[each.column]), values.push_back(each.value);
      starts.push_back(number(indices.size())), constants.push_back(sum.constant);
    };
    for (size_t i = 0; i < program->rows(); ++i)
      if (!reduction.dropped[i]) rows.push_back(number(i)), add(program->entries(i));
    for (size_t j = 0; j < program->columns(); ++j) add({{j, 1}});
    hand_over(*receiver, bounds);
    for (const Vector* each : {&columns, &rows, &starts, &indices, &values, &constants})
      hand_over(*receiver, *each);
  });
}

// Hands over the stages and the flows of a program's chains.
EXPORT int find_chains(const SparseProgram* program, const Receiver* receiver) {
  return guarded([&] {
    const ChainFinder found(*program);
    hand_over(*receiver, found.stages), hand_over(*receiver, found.flows);
  });
}

// Writes each chain's optimum among the values, and its cost.
EXPORT int solve_chains(const MatrixView* stage_rows, const MatrixView* flow_rows,
                        const MatrixView* cost, double* values, double* optima) {
  return guarded([&] {
    const auto stages = records_of<Stage>(*stage_rows);
    const auto flows = records_of<Flow>(*flow_rows);
    Recursion recursion((*cost)[0], {values, cost->columns});
    for (size_t t = 0, first = 0, used = 0, passed = 0; t < stages.size(); ++t) {
      passed += position(stages[t].flows);
      if (!stages[t].is_last()) continue;
      *optima++ = recursion.solve(std::span(stages).subspan(first, t + 1 - first),
                                  std::span(flows).subspan(used));
      first = t + 1, used = passed;
    }
  });
}
