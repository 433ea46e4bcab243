// The kernel's inner parts, for tests. Each array is given as in calls.py.
#include "value_bound.hpp"

using namespace derbid;

#ifdef _WIN32
#define PROBE extern "C" __declspec(dllexport) void
#else
#define PROBE extern "C" __attribute__((visibility("default"))) void
#endif

struct Arrays {
  MatrixView cost, box, rows, sides, terms, offsets, weights, floors, own_rows, own_sides;

  Lp lp() const {
    return {copied(cost[0]),
            box_of(box),
            {{rows, sides[0]}},
            {{terms, offsets[0], weights[0], floors[0], {own_rows, own_sides[0]}}},
            1e-8};
  }
};

// Solves an LP, from the basis of an earlier one if that is given. Writes its bound, whether it is
// solved, and the range of a form in the cone of this room.
PROBE solve_lp(const Arrays* earlier, const Arrays* given, double cutoff, double room,
               const MatrixView* form, double* out) {
  const Lp lp = given->lp();
  const Basis start = earlier ? solve(earlier->lp()).basis : Basis();
  const Optimum found = solve(lp, cutoff, earlier ? &start : nullptr);
  const Range reach = Cone::of(found, lp.box, room)->image((*form)[0]);
  out[0] = found.bound, out[1] = found.solved, out[2] = reach.lower, out[3] = reach.upper;
}

// The first of the directions are slabs, and the rest are cuts.
struct CellArrays {
  MatrixView box, directions, ranges;
  size_t slabs;

  Cell cell() const {
    Cell cell{box_of(box), {}, {}};
    for (size_t s = 0; s < directions.rows; ++s)
      (s < slabs ? cell.slabs : cell.cuts).push_back(*Slab::of(directions[s], box_of(ranges)[s]));
    return cell;
  }
};

PROBE swings(const CellArrays* given, const MatrixView* point, const MatrixView* slopes,
             double* out) {
  const Cell cell = given->cell();
  Swings across(cell, (*point)[0]);
  for (size_t i = 0; i < slopes->rows; ++i) {
    const Range swing = across.of((*slopes)[i]);
    out[2 * i] = swing.lower, out[2 * i + 1] = swing.upper;
  }
}

// Writes the slope and then the constant, if there is a bound.
PROBE bound_on_cell(const Form* form, const CellArrays* given, const MatrixView* point,
                    const MatrixView* assigned, double* out) {
  const Follower follower(*form);
  const View at = (*point)[0], row = (*assigned)[0];
  const Assignment assignment{static_cast<size_t>(row[0]), copied(row.subspan(1))};
  const Optimum optimum = follower.optimum(at, assignment);
  const DecisionRules rules(follower);
  const auto plane = value_bound(follower, rules, given->cell(), at, assignment, optimum).plane;
  if (plane) *std::copy(plane->slope.begin(), plane->slope.end(), out) = plane->constant;
}
