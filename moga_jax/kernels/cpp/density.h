// Three density estimates for pruning a front. `survival/pruning.py` explains them.
//
// Each gets the members' points in the unit cube, a row for each axis, and knows the members by
// their positions. `measure` renews the crowding distance and the neighbours of the `stale` ones,
// among those that are `alive`. Neighbours that are mutual need no search for the stale ones.
#pragma once

#include <array>

#include "nearest.h"
#include "scale.h"
#include "sorting.h"
#include "threads.h"

namespace moga {

// Moves points into the unit cube. Without `robust`, outliers set the range too.
template <class Real>
void scale_to_cube(Table<Real> points, bool robust) {
  for (Size k = 0; k < points.rows; ++k) {
    const Span<Real> axis = points.row(k);
    normalise(robust ? find_robust_range<Real>(axis, points.rows) : find_full_range<Real>(axis),
              axis);
  }
}

template <class Real>
Matrix<float> transpose_to_float(Table<const Real> points) {
  Matrix<float> rows(points.columns, points.rows);
  with_constant(points.rows, [&](auto m) {
    for (Size i = 0; i < points.columns; ++i) {
      for (Size k = 0; k < m; ++k) rows.data[i * m + k] = points[k][i];
    }
  });
  return rows;
}

// Makes the members nearest to each axis the extremes, by giving them infinite distances.
template <class Real>
void mark_corners(Table<const Real> points, Span<const Index> members, Span<Real> distance) {
  Array<Real> squares(members.size, 0), aside(members.size);
  for (Size k = 0; k < points.rows; ++k) {
    for (Size i = 0; i < members.size; ++i) squares[i] += points[k][i] * points[k][i];
  }
  for (Size k = 0; k < points.rows; ++k) {
    for (Size i = 0; i < members.size; ++i)
      aside[i] = squares[i] - Real(1 - 1e-3) * (points[k][i] * points[k][i]);
    distance[find_least<Real>(aside, members, members[0])] = kInf<Real>;
  }
}

// The crowding distance, or the root of the exclusive area, on a two-objective front. The points
// are in the order of the first objective.
template <class Real, bool kByArea>
class AlongCurve {
 public:
  static constexpr Size kNeighbours = 2;
  static constexpr bool kLooksAhead = false, kIsMutual = true;

  explicit AlongCurve(Table<const Real> points) : x_(points[0]), y_(points[1]) {}

  void measure(Span<const bool> alive, Span<const Index> stale, Span<Real> crowding,
               Table<Index> neighbours) {
    Index *left = neighbours[0], *right = neighbours[1];
    if (std::exchange(fresh_, false)) {
      const Index last = alive.size - 1;
      for (Index i = 0; i <= last; ++i)
        left[i] = maximum(i - 1, 0), right[i] = minimum(i + 1, last);
#pragma omp simd
      for (Size i = 1; i < last; ++i) crowding[i] = measure_between(i - 1, i, i + 1);
      for (Index i : {0, last}) crowding[i] = measure_between(left[i], i, right[i]);
      return;
    }
    for (Index i : stale) {
      // Neighbours never go in the same round, so one hop finds the next live member.
      left[i] = left[alive[left[i]] ? i : left[i]];
      right[i] = right[alive[right[i]] ? i : right[i]];
      crowding[i] = measure_between(left[i], i, right[i]);
    }
  }

 private:
  Real measure_between(Size a, Size own, Size b) const {
    if (kByArea) return std::sqrt(maximum<Real>(0, (x_[b] - x_[own]) * (y_[a] - y_[own])));
    return (x_[b] - y_[b]) - (x_[a] - y_[a]);
  }

  const Real *x_, *y_;
  bool fresh_ = true;
};

// The geometric mean of the distances to the two nearest neighbours.
template <class Real>
class ByNearest {
 public:
  static constexpr Size kNeighbours = 2;
  static constexpr bool kLooksAhead = true, kIsMutual = false;

  // It may put the `members`, which come from a `pool` of so many, in another order.
  ByNearest(Table<const Real> points, Span<Index> members, Size pool, bool shifted)
      : points_(transpose_to_float(points)), tree_(points_, members, pool), shifted_(shifted) {}

  void measure(Span<const bool> alive, Span<const Index> stale, Span<Real> crowding,
               Table<Index> neighbours) {
    for_packets(alive, stale, [&](Span<const Index> some, const TwoNearest& found) {
      float squares[2][kPacket];
      Real means[kPacket];
      std::memcpy(squares, found.square, sizeof squares);
#pragma omp simd
      for (Size lane = 0; lane < kPacket; ++lane) {
        means[lane] = std::sqrt(Real(std::sqrt(squares[0][lane])) * std::sqrt(squares[1][lane]));
      }
      for (Size lane = 0; lane < some.size; ++lane) {
        crowding[some[lane]] = means[lane];
        neighbours[0][some[lane]] = found.index[0][lane];
        neighbours[1][some[lane]] = found.index[found.square[1][lane] < kFar][lane];
      }
    });
  }

 private:
  template <class Use>
  void for_packets(Span<const bool> alive, Span<const Index> stale, Use use) {
    tree_.keep(alive);
    const Size nanoseconds = stale.size * minimum<Size>(alive.size, 1000) * points_.columns / 16;
    in_blocks(stale.size, 16 * kPacket, nanoseconds, [&](Size start, Size stop) {
      Packet own(points_.columns);
      for (; start < stop; start += kPacket) {
        const auto some = stale.part(start, minimum(start + kPacket, stop));
        own.load_points(points_, some);
        TwoNearest found;
        with_constant(points_.columns, [&](auto dimensions) {
          shifted_ ? tree_.search<true>(own, dimensions, found)
                   : tree_.search<false>(own, dimensions, found);
        });
        use(some, found);
      }
    });
  }

  Matrix<float> points_;
  Tree tree_;
  bool shifted_;
};

// The cube root of the hypervolume contribution, for three objectives and a small pool.
template <class Real>
class ByBoxes {
 public:
  static constexpr Size kNeighbours = 6, kMostMembers = 448;
  static constexpr bool kLooksAhead = true, kIsMutual = false;

  ByBoxes(Table<const Real> points, Size pool) : points_(transpose_to_float(points)) {
    while (mask_ + 1 < pool) mask_ = 2 * mask_ + 1;
  }

  void measure(Span<const bool> alive, Span<const Index> stale, Span<Real> crowding,
               Table<Index> neighbours) {
    const auto rivals = find_indices(alive.size, [&](Index i) { return alive[i]; });
    Packet own(3);
    for (Size start = 0; start < stale.size; start += kPacket) {
      const auto some = stale.part(start, minimum(start + kPacket, stale.size));
      own.load_points(points_, some);
      Words limits[3], cuts[3];
      Floats sides[3];
      find_limits(own, rivals, limits);
      for (int k = 0; k < 3; ++k) {
        sides[k] = minimum(bits_as<Floats>(limits[k] & ~mask_), 1.1f - own.at[k]);
      }
      find_widest_cuts(own, rivals, sides, cuts);
      for (int k = 0; k < 3; ++k) {
        limits[k] = bits_as<Floats>(limits[k] & ~mask_) <= 1 ? limits[k] & mask_ : cuts[k];
      }
      const Floats volume = compute_uncut_volume(own, sides, cuts);
      float roots[kPacket];
      store(roots, maximum(Floats{}, volume));
      raise<float>({roots, kPacket}, [](Size) { return 1.0f / 3; });
      for (Size lane = 0; lane < some.size; ++lane) {
        crowding[some[lane]] = volume[lane] > 0 ? roots[lane] : 0;
        for (int k = 0; k < 3; ++k)
          neighbours[k][some[lane]] = limits[k][lane],
          neighbours[3 + k][some[lane]] = cuts[k][lane];
      }
    }
  }

 private:
  // Finds how far each point can move along each axis before a rival dominates it.
  void find_limits(const Packet& own, Span<const Index> rivals, Words* limits) const {
    using Unsigned = Lanes<std::uint32_t>;
    const Floats x = own.at[0], y = own.at[1], z = own.at[2];
    const std::uint32_t sign = 1u << 31, length = ~sign & ~mask_;
    Unsigned found[3];
    std::fill_n(found, 3, broadcast<std::uint32_t>(kFar));
    own.for_each_rival(rivals, [&](Index rival, auto is_own) {
      // A rival that is worse along another axis has that sign bit, which puts it beyond all.
      const float* at = &points_.data[3 * rival];
      const Unsigned leads[] = {Unsigned(x - at[0]), Unsigned(y - at[1]), Unsigned(z - at[2])};
      const Unsigned label = Unsigned(rival | (is_own & kFar) | Words{});
      for (int k = 0; k < 3; ++k) {
        const Unsigned aside = (leads[(k + 1) % 3] | leads[(k + 2) % 3]) & sign;
        found[k] = minimum(found[k], (leads[k] & length) | label | aside);
      }
    });
    for (int k = 0; k < 3; ++k) limits[k] = Words(found[k]);
  }

  static Floats inside(Floats side, Floats gap) { return clip(side - gap, Floats{}, side); }

  // Finds, along each axis, the rival that covers the most of each point's box. A rival that is
  // better along two axes lies beyond the third side, so no part needs a cap.
  void find_widest_cuts(const Packet& own, Span<const Index> rivals, const Floats* sides,
                        Words* cuts) const {
    const Index last = rivals[rivals.size - 1], before = rivals[maximum<Size>(rivals.size - 2, 0)];
    const Words anyone =
        (bits_as<Index>(1e-30f) & ~mask_) | (own.index == last ? broadcast(before) : last);
    const Floats at[] = {own.at[0], own.at[1], own.at[2]}, side[] = {sides[0], sides[1], sides[2]};
    const Index area_bits = ~mask_;
    Words found[] = {anyone, anyone, anyone};
    own.for_each_rival(rivals, [&](Index rival, auto is_own) {
      Floats gaps[3], parts[3];
      for (int k = 0; k < 3; ++k) {
        gaps[k] = points_.data[3 * rival + k] - at[k], parts[k] = side[k] - gaps[k];
        if (k < 2) parts[k] = maximum(parts[k], Floats{});  // so that no two are negative
      }
      for (int k = 0; k < 3; ++k) {
        const Floats area = parts[(k + 1) % 3] * parts[(k + 2) % 3];
        const Words word = (Words(area) & area_bits) | rival | is_own;
        found[k] = gaps[k] <= 0 ? maximum(found[k], word) : found[k];
      }
    });
    for (int k = 0; k < 3; ++k) cuts[k] = found[k] & mask_;
  }

  // Returns the volume of each point's box that the three `cuts` leave.
  Floats compute_uncut_volume(const Packet& own, const Floats* sides, const Words* cuts) const {
    using Box = std::array<Floats, 3>;
    Box bars[3];
    for (int bar = 0; bar < 3; ++bar) {
      Box gaps;
      for (int k = 0; k < 3; ++k) {
        for (Size lane = 0; lane < kPacket; ++lane) gaps[k][lane] = points_[cuts[bar][lane]][k];
        gaps[k] -= own.at[k];
      }
      for (int k = 0; k < 3; ++k) bars[bar][k] = gaps[bar] <= 0 ? inside(sides[k], gaps[k]) : 0;
    }
    auto shared = [](Box a, Box b) {
      return Box{minimum(a[0], b[0]), minimum(a[1], b[1]), minimum(a[2], b[2])};
    };
    auto size = [](Box box) { return box[0] * box[1] * box[2]; };
    const auto &a = bars[0], &b = bars[1], &c = bars[2];
    return size({sides[0], sides[1], sides[2]}) - size(a) - size(b) - size(c) + size(shared(a, b)) +
           size(shared(b, c)) + size(shared(a, c)) - size(shared(shared(a, b), c));
  }

  Matrix<float> points_;
  Index mask_ = 0;
};

}  // namespace moga
