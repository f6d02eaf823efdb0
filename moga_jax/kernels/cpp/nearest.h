// Finding each point's two nearest neighbours, among those not yet removed.
//
// Points lie in the unit cube. Each SIMD lane serves one point. A squared distance and a rival's
// index are packed into one 32-bit word, so that a plain minimum finds both: positive floats are in
// the order of their bits.
#pragma once

#include <utility>

#include "lanes.h"

namespace moga {

using Floats = Lanes<float>;
using Words = Lanes<Index>;
constexpr Size kPacket = kLanes<float>;
constexpr Index kFar = 0x7F000000;  // the bits of a huge float

// Some points in rising order, one in each lane. The last fills the spare lanes.
struct Packet {
  Words index;
  Array<Floats> at;

  explicit Packet(Size dimensions) : at(dimensions) {}

  void load_points(Table<const float> points, Span<const Index> some) {
    Index rows[kPacket];
    for (Size lane = 0; lane < kPacket; ++lane) rows[lane] = some[minimum(lane, some.size - 1)];
    index = load(rows);
    for (Size k = 0; k < points.columns; ++k) {
      Floats values;
      for (Size lane = 0; lane < kPacket; ++lane) values[lane] = points[rows[lane]][k];
      at[k] = values;
    }
  }

  // Calls `visit(rival, is_own)` for each of some rising `rivals`. `is_own` is -1 in the rival's
  // own lane and else 0. Only a stretch of the rivals needs that check.
  template <class Visit>
  void for_each_rival(Span<const Index> rivals, Visit visit) const {
    const Words own = index;
    const Index* rival = rivals.begin();
    for (; rival < rivals.end() && *rival < own[0]; ++rival) visit(*rival, 0);
    for (; rival < rivals.end() && *rival <= own[kPacket - 1]; ++rival)
      visit(*rival, own == *rival);
    for (; rival < rivals.end(); ++rival) visit(*rival, 0);
  }
};

// The two nearest rivals found so far, for each lane.
struct TwoNearest {
  Words square[2] = {broadcast(kFar), broadcast(kFar)}, index[2] = {};

  void add(Words new_square, Words new_index) {
    const Words first = new_square < square[0], second = new_square < square[1];
    square[1] = first ? square[0] : second ? new_square : square[1];
    index[1] = first ? index[0] : second ? new_index : index[1];
    square[0] = first ? new_square : square[0];
    index[0] = first ? new_index : index[0];
  }
};

// A k-d tree (Bentley, 1975). A few hundred points make a single leaf.
class Tree {
 public:
  // It puts the rows of `points` and `members` in its own order, where near points are together.
  Tree(Table<float> points, Span<Index> members, Size pool)
      : points_(points),
        alive_(find_indices(points.rows, [](Index) { return true; })),
        labels_(points.rows) {
    const Size labels = pool <= kMostInOneLeaf ? pool : kLeaf;
    while (mask_ + 1 < labels) mask_ = 2 * mask_ + 1;
    for (Index i = 0; i < points.rows; ++i) labels_[i] = i & mask_;  // its position in its leaf
    split(0, points.rows);
    if (nodes_.size() == 1) return;
    const std::vector<float> rows(points.data, points[points.rows]);
    const std::vector<Index> before(members.begin(), members.end());
    for (Index i = 0; i < points.rows; ++i) {
      std::copy_n(&rows[alive_[i] * points.columns], points.columns, points[i]);
      members[i] = before[std::exchange(alive_[i], i)];
    }
  }

  Index mask() const { return mask_; }

  // Removes the points that are no longer `alive` from the leaves.
  void keep(Span<const bool> alive) {
    for (Node& node : nodes_) {
      if (node.right) continue;
      Index stop = node.start;
      for (Index i : alive_.part(node.start, node.stop)) alive_[stop] = i, stop += alive[i];
      node.stop = stop;
    }
  }

  // Updates `found` with the nearest points below the node `at`. A shifted distance counts only the
  // dimensions in which the rival is worse.
  template <bool kShifted, class Count>
  void search(const Packet& own, Count dimensions, TwoNearest& found, Index at = 0) const {
    const Node& node = nodes_[at];
    if (!node.right) return scan<kShifted>(own, dimensions, node, found);
    Index sides[] = {at + 1, node.right};
    if (own.at[node.axis][kPacket / 2] > node.border) std::swap(sides[0], sides[1]);
    for (Index side : sides) {
      const Extent<float>* box = &boxes_[side * dimensions];
      Floats square{};
      for (Size k = 0; k < dimensions; ++k) {
        const Floats gap = maximum(box[k].low - own.at[k], Floats{});
        const Floats either = kShifted ? gap : maximum(gap, own.at[k] - box[k].high);
        square += either * either;
      }
      const Words nearer = (bits_as<Words>(square) & ~mask_) < found.square[1], none{};
      if (std::memcmp(&nearer, &none, sizeof none)) search<kShifted>(own, dimensions, found, side);
    }
  }

 private:
  static constexpr Size kMostInOneLeaf = 1024, kLeaf = 32;

  struct Node {
    Index start, stop, right = 0, axis = 0;  // the left child comes next, and a leaf has none
    float border = 0;
  };

  void split(Index start, Index stop) {
    const Size at = nodes_.size(), dimensions = points_.columns;
    nodes_.push_back({start, stop});
    if (at == 0 && stop <= mask_ + 1) return;
    boxes_.resize((at + 1) * dimensions);
    Extent<float>* box = &boxes_[at * dimensions];
    for (Index i : alive_.part(start, stop)) {
      for (Size k = 0; k < dimensions; ++k) box[k].add(points_[i][k]);
    }
    if (stop - start <= kLeaf) return;
    auto narrower = [](auto a, auto b) { return a.half_span() < b.half_span(); };
    const Index axis = std::max_element(box, box + dimensions, narrower) - box;
    const Index middle = start + ceil_div(stop - start, 2 * kLeaf) * kLeaf;
    std::nth_element(&alive_[start], &alive_[middle], alive_.begin() + stop,
                     [&](Index a, Index b) { return points_[a][axis] < points_[b][axis]; });
    nodes_[at].axis = axis, nodes_[at].border = points_[alive_[middle]][axis];
    split(start, middle);
    nodes_[at].right = nodes_.size();
    split(middle, stop);
  }

  template <bool kShifted, class Count>
  void scan(const Packet& own, Count dimensions, const Node& leaf, TwoNearest& found) const {
    Words first = broadcast(kFar), second = first;
    const Index square_bits = ~mask_;
    own.for_each_rival(alive_.part(leaf.start, leaf.stop), [&](Index rival, auto is_own) {
      auto square_along = [&](Size k) {
        const Floats gap = points_.data[rival * dimensions + k] - own.at[k];
        const Floats counted = kShifted ? maximum(gap, Floats{}) : gap;
        return counted * counted;
      };
      Floats square = square_along(0);
      for (Size k = 1; k < dimensions; ++k) square += square_along(k);
      const Words word = (Words(square) & square_bits) | labels_[rival] | (is_own & kFar);
      second = minimum(second, maximum(first, word));
      first = minimum(first, word);
    });
    for (Words word : {first, second}) found.add(word & ~mask_, (word & mask_) + leaf.start);
  }

  Table<const float> points_;
  Array<Index> alive_;  // leaf by leaf
  Array<Index> labels_;
  Index mask_ = 0;
  std::vector<Node> nodes_;
  std::vector<Extent<float>> boxes_;
};

}  // namespace moga
