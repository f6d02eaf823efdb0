// Three density estimates for pruning a front. `survival/pruning.py` and `survival/nearest.py`
// define them.
//
// Each is made from the thread's point in the unit cube. `measure` renews `crowding` and
// `neighbours` where they are `stale`. The neighbours are the members whose loss would change the
// crowding distance.
#pragma once

#include "pairs.cuh"

class AlongCurve {
 public:
  static constexpr bool kLooksAhead = false;
  Real crowding = 0;
  int neighbours[2] = {};

  // `position` orders the front by the first objective.
  explicit AlongCurve(int position) : position_(position) {
    shared().member_at[position] = thread_id();
  }

  void set_coordinate(int k, Real value) { shared().points[k][thread_id()] = value; }

  void measure(bool alive, bool stale) {
    auto& [points, member_at, is_alive] = shared();
    is_alive[position_] = alive;
    __syncthreads();
    if (!stale) return;
    int low = maximum(position_ - 1, 0), high = minimum(position_ + 1, kThreads - 1);
    while (low > 0 && !is_alive[low]) --low;
    while (high < kThreads - 1 && !is_alive[high]) ++high;
    const int before = neighbours[0] = member_at[low], after = neighbours[1] = member_at[high];
    const Real *first = points[0], *second = points[1];
    if (kByVolume) {
      crowding = sqrt(maximum<Real>(
          0, (first[after] - first[thread_id()]) * (second[before] - second[thread_id()])));
    } else {
      crowding = (first[after] - second[after]) - (first[before] - second[before]);
    }
  }

 private:
  struct Shared {
    Real points[2][kThreads];
    short member_at[kThreads];
    bool is_alive[kThreads];  // by position
  };
  static Shared& shared() {
    __shared__ Shared memory;
    return memory;
  }

  int position_;
};

// Searches among the points of the live members. Few members are stale after the first round, so a
// whole warp searches for each of its own in turn, and each lane looks at every 32nd rival.
class Search {
 public:
  static constexpr bool kLooksAhead = true;

  void set_coordinate(int k, Real value) { point(thread_id(), k) = value; }

 protected:
  // A float that is not negative and an index share one word, so that a minimum finds both.
  static constexpr unsigned kNone = ~0u, kFar = 0x7F000000;
  static constexpr unsigned kIndexMask = (1u << kIndexBits) - 1;
  static unsigned pack(float value, unsigned index) {
    return (__float_as_uint(value) & ~kIndexMask) | index;
  }
  static float value_of(unsigned word) {
    return __uint_as_float(minimum(word, kFar) & ~kIndexMask);
  }
  static int index_of(unsigned word) { return minimum(word, kFar) & kIndexMask; }

  static float& point(int member, int k) {
    __shared__ float points[kKeys][kThreads];
    return points[k][member];
  }

  // Calls `search(member)` on all lanes, for each stale member of the warp.
  template <class Action>
  void for_each_stale(bool alive, bool stale, Action search) {
    const Set live = collect_set(alive);
#pragma unroll
    for (int w = 0; w < kWarps; ++w)
      indices_[w] = live.words[w] >> lane_id() & 1 ? 32 * w + lane_id() : kNone;
    for (unsigned left = __ballot_sync(kAllLanes, stale); left; left &= left - 1) {
      search(32 * warp_id() + __ffs(left) - 1);
    }
  }

  // Calls `look(warp, rival, index)` for this lane's rival in each warp. The index is `kNone` for
  // one that is not there, and for the member itself.
  template <class Action>
  void for_each_rival(int member, Action look) const {
#pragma unroll
    for (int w = 0; w < kWarps; ++w)
      look(w, 32 * w + lane_id(), 32 * w + lane_id() == member ? kNone : indices_[w]);
  }

 private:
  unsigned indices_[kWarps];
};

class ByNearest : public Search {
 public:
  Real crowding = 0;
  int neighbours[2] = {};

  explicit ByNearest(bool shifted) : shifted_(shifted) {}

  void measure(bool alive, bool stale) {
    unsigned nearest = kNone, next = kNone;
    for_each_stale(alive, stale, [&](int member) {
      unsigned first = kNone, second = kNone;
      float squares[kWarps] = {};
      // Unrolled, the loop keeps this lane's rivals in registers, of which there are only so many.
#pragma unroll(kKeys* kWarps <= 28 ? kKeys : 1)
      for (int k = 0; k < kKeys; ++k) {
        for_each_rival(member, [&](int w, int rival, unsigned) {
          const float gap = point(rival, k) - point(member, k);
          squares[w] += shifted_ ? fmax(gap, 0.0f) * gap : gap * gap;
        });
      }
      for_each_rival(member, [&](int w, int, unsigned index) {
        const unsigned word = pack(squares[w], index);
        second = minimum(second, maximum(first, word)), first = minimum(first, word);
      });
      const unsigned best = min_in_warp(first);
      const unsigned runner_up = min_in_warp(first == best ? second : first);
      if (member == thread_id()) nearest = best, next = runner_up;
    });
    if (!stale) return;
    neighbours[0] = index_of(nearest), neighbours[1] = index_of(next);
    crowding = sqrt(Real(sqrt(value_of(nearest))) * Real(sqrt(value_of(next))));
  }

 private:
  bool shifted_;
};

class ByBoxes : public Search {
 public:
  Real crowding = 0;
  int neighbours[6] = {};

  void measure(bool alive, bool stale) {
    Box own{};
    for_each_stale(alive, stale, [&](int member) {
      Box box = find_sides(member);
      find_cuts(member, box);
      if (member == thread_id()) own = box;
    });
    if (!stale) return;
    Triple bars[3];
#pragma unroll
    for (int k = 0; k < 3; ++k) {
      const int limit = index_of(own.limits[k]), cut = own.cuts[k];
      neighbours[k] = value_of(own.limits[k]) <= 1 && limit != thread_id() ? limit : cut;
      neighbours[3 + k] = cut;
      const Triple gap = gaps(thread_id(), cut);
      bars[k] = gap.along[k] <= 0 ? inside(own.sides, gap) : Triple{};
    }
    const auto [a, b, c] = bars;
    const float volume = own.sides.volume() - a.volume() - b.volume() - c.volume() +
                         (a & b).volume() + (b & c).volume() + (a & c).volume() -
                         (a & b & c).volume();
    crowding = cbrt(fmax(volume, 0.0f));
  }

 private:
  struct Triple {
    float along[3];

    template <class Value>
    static Triple of(Value value) {
      return {{value(0), value(1), value(2)}};
    }
    float volume() const { return along[0] * along[1] * along[2]; }
    Triple operator&(Triple other) const {
      return of([&](int k) { return fmin(along[k], other.along[k]); });
    }
  };

  struct Box {
    Triple sides;
    unsigned limits[3];  // as `make_axis_search` finds them
    int cuts[3];         // as `find_widest_cuts` does
  };

  static Triple gaps(int member, int rival) {
    return Triple::of([&](int k) { return point(rival, k) - point(member, k); });
  }

  // The part of a box that a rival covers.
  static Triple inside(Triple sides, Triple gap) {
    return sides & Triple::of([&](int k) { return fmax(sides.along[k] - gap.along[k], 0.0f); });
  }

  Box find_sides(int member) const {
    Box box{{}, {kNone, kNone, kNone}, {}};
    for_each_rival(member, [&](int, int rival, unsigned index) {
      const Triple gap = gaps(member, rival);
#pragma unroll
      for (int k = 0; k < 3; ++k) {
        const bool in_line = fmax(gap.along[(k + 1) % 3], gap.along[(k + 2) % 3]) <= 0;
        box.limits[k] = minimum(box.limits[k], pack(in_line ? fabs(gap.along[k]) : 2, index));
      }
    });
#pragma unroll
    for (int k = 0; k < 3; ++k) {
      box.limits[k] = min_in_warp(box.limits[k]);
      box.sides.along[k] = fmin(value_of(box.limits[k]), 1.1f - point(member, k));
    }
    return box;
  }

  void find_cuts(int member, Box& box) const {
    unsigned widest[3] = {};
    for_each_rival(member, [&](int, int rival, unsigned index) {
      const Triple gap = gaps(member, rival), covered = inside(box.sides, gap);
#pragma unroll
      for (int k = 0; k < 3; ++k) {
        const float area = covered.along[(k + 1) % 3] * covered.along[(k + 2) % 3];
        const unsigned word = pack(gap.along[k] <= 0 ? fmax(area, 1e-30f) : 1e-30f, index);
        if (index != kNone) widest[k] = maximum(widest[k], word);
      }
    });
#pragma unroll
    for (int k = 0; k < 3; ++k) box.cuts[k] = ~min_in_warp(~widest[k]) & kIndexMask;
  }
};
