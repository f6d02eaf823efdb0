// Three measures of the room around the members of a front. `ranking/thinning.py` explains them.
//
// Each puts the members in the order that suits it, and from then on knows them by their places.
// `measure` renews the room and the neighbours of the `stale` ones, among those that are `alive`.
#pragma once

#include <array>

#include "nearest.h"
#include "scale.h"
#include "sorting.h"
#include "threads.h"

namespace moga {

// The members' values within the unit cube. Without `robust`, outliers set the range too.
template <class Share, class Real>
Matrix<Share> scaled(Table<const Real> values, Span<const Index> members, bool robust = true) {
  Matrix<Share> shares(members.size, values.columns);
  Array<Real> column(members.size);
  for (Size k = 0; k < values.columns; ++k) {
    for (Size i = 0; i < members.size; ++i) column[i] = values[members[i]][k];
    const auto range =
        robust ? usual_range<Real>(column, values.columns) : whole_range<Real>(column);
    normalise<Real>(range, column);
    for (Size i = 0; i < members.size; ++i) shares[i][k] = column[i];
  }
  return shares;
}

// Only the members nearest to each axis count as extremes.
template <class Real>
void with_corners(Table<const Real> values, Span<const Index> members, Span<Real> distance) {
  const auto points = scaled<Real>(values, members);
  Array<Real> squares(members.size, 0);
  for (Size i = 0; i < members.size; ++i) {
    for (Size k = 0; k < values.columns; ++k) squares[i] += points[i][k] * points[i][k];
    distance[members[i]] = 0;
  }
  for (Size k = 0; k < values.columns; ++k) {
    std::pair<Real, Index> best{kInf<Real>, 0};
    for (Size i = 0; i < members.size; ++i) {
      const Real aside = squares[i] - Real(1 - 1e-3) * (points[i][k] * points[i][k]);
      best = least(best, {aside, members[i]});
    }
    distance[best.second] = kInf<Real>;
  }
}

template <class Key>
Span<Index> in_order(Span<Index> members, Key key) {
  sort_by(members, key);
  return members;
}

template <class Real>
class AlongCurve {
 public:
  static constexpr Size kNeighbours = 2;
  static constexpr bool kLooksAhead = false;

  AlongCurve(Table<const Real> f, Span<Index> members, bool by_area)
      : points_(scaled<Real>(f, in_order(members, [&](Index i) { return f[i][0]; }), by_area)),
        by_area_(by_area) {}

  void measure(Span<const bool> alive, Span<const Index> stale, Span<Real> room,
               Table<Index> neighbours) {
    for (Index i : stale) {
      Index &left = neighbours[i][0], &right = neighbours[i][1];
      if (fresh_) left = most(i - 1, 0), right = least<Index>(i + 1, alive.size - 1);
      // Neighbours never go in the same round, so one hop finds the next live member.
      left = alive[left] ? left : neighbours[left][0];
      right = alive[right] ? right : neighbours[right][1];
      const Real *a = points_[left], *own = points_[i], *b = points_[right];
      room[i] = by_area_ ? std::sqrt(most<Real>(0, (b[0] - own[0]) * (a[1] - own[1])))
                         : (b[0] - b[1]) - (a[0] - a[1]);
    }
    fresh_ = false;
  }

 private:
  Matrix<Real> points_;
  bool by_area_, fresh_ = true;
};

template <class Real>
class ByNearest {
 public:
  static constexpr Size kNeighbours = 2;
  static constexpr bool kLooksAhead = true;

  ByNearest(Table<const Real> values, Span<Index> members, bool shifted, bool robust)
      : points_(scaled<float>(values, in_order(members, [](Index i) { return i; }), robust)),
        tree_(points_, members, values.rows),
        shifted_(shifted) {}

  void measure(Span<const bool> alive, Span<const Index> stale, Span<Real> room,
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
        room[some[lane]] = means[lane];
        neighbours[some[lane]][0] = found.index[0][lane];
        neighbours[some[lane]][1] = found.index[found.square[1][lane] < kFar][lane];
      }
    });
  }

 private:
  template <class Use>
  void for_packets(Span<const bool> alive, Span<const Index> stale, Use use) {
    tree_.keep(alive);
    const Size nanoseconds = stale.size * least<Size>(alive.size, 1000) * points_.columns / 16;
    in_blocks(stale.size, 16 * kPacket, nanoseconds, [&](Size start, Size stop) {
      Packet own(points_.columns);
      for (; start < stop; start += kPacket) {
        const auto some = stale.part(start, least(start + kPacket, stop));
        own.hold(points_, some);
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

// For three objectives and a small pool.
template <class Real>
class ByBoxes {
 public:
  static constexpr Size kNeighbours = 6, kMostMembers = 448;
  static constexpr bool kLooksAhead = true;

  ByBoxes(Table<const Real> f, Span<Index> members)
      : points_(scaled<float>(f, in_order(members, [](Index i) { return i; }))) {
    while (mask_ + 1 < f.rows) mask_ = 2 * mask_ + 1;
  }

  void measure(Span<const bool> alive, Span<const Index> stale, Span<Real> room,
               Table<Index> neighbours) {
    const auto rivals = indices(alive.size, [&](Index i) { return alive[i]; });
    Packet own(3);
    for (Size start = 0; start < stale.size; start += kPacket) {
      const auto some = stale.part(start, least(start + kPacket, stale.size));
      own.hold(points_, some);
      Words limits[3], cuts[3];
      Floats sides[3];
      limits_of(own, rivals, limits);
      for (int k = 0; k < 3; ++k) {
        sides[k] = least(bits_as<Floats>(limits[k] & ~mask_), 1.1f - own.at[k]);
      }
      widest_cuts(own, rivals, sides, cuts);
      for (int k = 0; k < 3; ++k) {
        limits[k] = bits_as<Floats>(limits[k] & ~mask_) <= 1 ? limits[k] & mask_ : cuts[k];
      }
      const Floats volume = uncut(own, sides, cuts);
      float roots[kPacket];
      store(roots, most(Floats{}, volume));
      raise<float>({roots, kPacket}, [](Size) { return 1.0f / 3; });
      for (Size lane = 0; lane < some.size; ++lane) {
        room[some[lane]] = volume[lane] > 0 ? roots[lane] : 0;
        Index* found = neighbours[some[lane]];
        for (int k = 0; k < 3; ++k) found[k] = limits[k][lane], found[3 + k] = cuts[k][lane];
      }
    }
  }

 private:
  // How far each point can move along each axis before a rival dominates it.
  void limits_of(const Packet& own, Span<const Index> rivals, Words* limits) const {
    Words found[] = {in_all_lanes(kFar), in_all_lanes(kFar), in_all_lanes(kFar)};
    for (Index rival : rivals) {
      const float* at = points_[rival];
      const Floats gaps[] = {at[0] - own.at[0], at[1] - own.at[1], at[2] - own.at[2]};
      const Words worse[] = {gaps[0] > 0, gaps[1] > 0, gaps[2] > 0}, same = own.index == rival;
      for (int k = 0; k < 3; ++k) {
        const Words word = (bits_as<Words>(gaps[k]) & (INT32_MAX & ~mask_)) | rival;
        const Words aside = worse[(k + 1) % 3] | worse[(k + 2) % 3] | same;
        found[k] = least(found[k], word | (aside & kFar));
      }
    }
    std::copy_n(found, 3, limits);
  }

  static Floats inside(Floats side, Floats gap) { return clip(side - gap, Floats{}, side); }

  void widest_cuts(const Packet& own, Span<const Index> rivals, const Floats* sides,
                   Words* cuts) const {
    const Floats tiny = in_all_lanes(1e-30f);
    Words found[3] = {};
    for (Index rival : rivals) {
      Floats gaps[3], parts[3];
      for (int k = 0; k < 3; ++k) {
        gaps[k] = points_[rival][k] - own.at[k], parts[k] = inside(sides[k], gaps[k]);
      }
      for (int k = 0; k < 3; ++k) {
        const Floats area = most(parts[(k + 1) % 3] * parts[(k + 2) % 3], tiny);
        const Words word = (bits_as<Words>(gaps[k] <= 0 ? area : tiny) & ~mask_) | rival;
        found[k] = own.index == rival ? found[k] : most(found[k], word);
      }
    }
    for (int k = 0; k < 3; ++k) cuts[k] = found[k] & mask_;
  }

  Floats uncut(const Packet& own, const Floats* sides, const Words* cuts) const {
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
      return Box{least(a[0], b[0]), least(a[1], b[1]), least(a[2], b[2])};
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
