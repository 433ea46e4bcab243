// Small dense vectors, matrices and boxes.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <limits>
#include <optional>
#include <span>
#include <utility>
#include <vector>

namespace derbid {

using std::abs, std::clamp, std::max, std::min, std::size_t;
using Vector = std::vector<double>;
using View = std::span<const double>;
using Span = std::span<double>;

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kTiny = 1e-30;  // added to a divisor that may be zero

// Over the entries of `a`. Four sums let the processor overlap the additions.
inline double dot(View a, View b) {
  double sums[4] = {};
  size_t i = 0;
  for (; i + 4 <= a.size(); i += 4)
    for (size_t k = 0; k < 4; ++k) sums[k] += a[i + k] * b[i + k];
  for (; i < a.size(); ++i) sums[0] += a[i] * b[i];
  return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

inline double square(double x) { return x * x; }

inline double norm(View a) { return std::sqrt(dot(a, a)); }

// Over the entries of `x`.
inline void add_scaled(Span total, double factor, View x) {
  for (size_t i = 0; i < x.size(); ++i) total[i] += factor * x[i];
}

inline void scale(Span x, double factor) {
  for (double& entry : x) entry *= factor;
}

inline size_t argmax(View x) { return std::max_element(x.begin(), x.end()) - x.begin(); }

inline Vector joined(View first, View second) {
  Vector both(first.size() + second.size());
  std::copy(second.begin(), second.end(), std::copy(first.begin(), first.end(), both.begin()));
  return both;
}

inline Vector copied(View x) { return Vector(x.begin(), x.end()); }

// Rows of numbers that are owned elsewhere, such as by numpy.
struct MatrixView {
  const double* data = nullptr;
  size_t rows = 0, columns = 0, stride = 0;

  View operator[](size_t row) const { return {data + row * stride, columns}; }
  MatrixView before(size_t column) const { return {data, rows, column, stride}; }
  MatrixView from(size_t column) const { return {data + column, rows, columns - column, stride}; }
};

class Matrix {
 public:
  Matrix(size_t rows = 0, size_t columns = 0)
      : rows_(rows), columns_(columns), entries_(rows * columns) {}

  explicit Matrix(MatrixView other) : Matrix(0, other.columns) {
    for (size_t i = 0; i < other.rows; ++i) append(other[i]);
  }

  static Matrix identity(size_t size) {
    Matrix eye(size, size);
    for (size_t i = 0; i < size; ++i) eye[i][i] = 1;
    return eye;
  }

  size_t rows() const { return rows_; }
  size_t columns() const { return columns_; }
  Span operator[](size_t row) { return {entries_.data() + row * columns_, columns_}; }
  View operator[](size_t row) const { return {entries_.data() + row * columns_, columns_}; }
  operator MatrixView() const { return {entries_.data(), rows_, columns_, columns_}; }

  // Adds a row that starts with these entries and is zero after them.
  Span append(View start = {}) {
    entries_.resize(++rows_ * columns_);
    std::copy(start.begin(), start.end(), (*this)[rows_ - 1].begin());
    return (*this)[rows_ - 1];
  }

 private:
  size_t rows_, columns_;
  Vector entries_;
};

// Adds `weights @ rows` to `total`.
inline void add_rows(Span total, View weights, MatrixView rows) {
  for (size_t i = 0; i < rows.rows; ++i)
    if (weights[i] != 0) add_scaled(total, weights[i], rows[i]);
}

// The x with `a @ x = b`, by Gauss-Jordan elimination. None if `a` is singular.
inline std::optional<Matrix> solved(Matrix a, Matrix b) {
  for (size_t k = 0; k < a.rows(); ++k) {
    size_t pivot = k;
    for (size_t i = k + 1; i < a.rows(); ++i)
      if (abs(a[i][k]) > abs(a[pivot][k])) pivot = i;
    const double factor = 1 / a[pivot][k];
    if (!std::isfinite(factor)) return std::nullopt;
    for (Matrix* each : {&a, &b}) {
      const Span row = (*each)[k];
      if (pivot != k) std::swap_ranges(row.begin(), row.end(), (*each)[pivot].begin());
      scale(row, factor);
    }
    for (size_t i = 0; i < a.rows(); ++i) {
      const double share = a[i][k];
      if (i == k || share == 0) continue;
      add_scaled(a[i].subspan(k), -share, a[k].subspan(k));
      add_scaled(b[i], -share, b[k]);
    }
  }
  return b;
}

struct Range {
  double lower = 0, upper = 0;

  double centre() const { return (lower + upper) / 2; }
  double radius() const { return (upper - lower) / 2; }
  double size() const { return max(abs(lower), abs(upper)); }
  double clipped(double value) const { return min(max(value, lower), upper); }
  Range less(double amount) const { return {lower - amount, upper - amount}; }
  Range meet(Range other) const { return {max(lower, other.lower), min(upper, other.upper)}; }
};

using Box = std::vector<Range>;
using BoxView = std::span<const Range>;

// From a row of lower bounds and a row of upper ones.
inline Box box_of(MatrixView ends) {
  Box box(ends.columns);
  for (size_t i = 0; i < box.size(); ++i) box[i] = {ends[0][i], ends[1][i]};
  return box;
}

inline Vector centre_of(BoxView box) {
  Vector centre(box.size());
  for (size_t i = 0; i < box.size(); ++i) centre[i] = box[i].centre();
  return centre;
}

// Bounds on `slope @ x` for x in a box.
inline Range image(View slope, BoxView box) {
  Range total;
  for (size_t i = 0; i < slope.size(); ++i) {
    const double low = slope[i] * box[i].lower, high = slope[i] * box[i].upper;
    total.lower += min(low, high);
    total.upper += max(low, high);
  }
  return total;
}

}  // namespace derbid
