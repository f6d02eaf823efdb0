// Tournaments between neighbours in a shuffled population.
#pragma once

#include "random.h"

namespace moga {

template <class Real>
void select(Key key, Span<const Index> rank, Span<const Real> distance, Span<Index> winners) {
  require(rank.size > 1, "a tournament needs two members");
  const Size pairs = rank.size / 2;
  in_blocks(winners.size, pairs, 20 * winners.size, [&](Size start, Size stop) {
    Array<std::uint32_t> words(pad_to_lanes<Index>(rank.size));
    Random(key, start).fill(words);
    Array<Index> order(rank.size);
    for (Index i = 0; i < rank.size; ++i)
      order[i] = i, std::swap(order[i], order[std::uint64_t(words[i]) * (i + 1) >> 32]);
    for (Size i = 0; i < stop - start; ++i) {
      const Index a = order[2 * i], b = order[2 * i + 1];
      const bool first =
          (rank[a] < rank[b]) | ((rank[a] == rank[b]) & (distance[a] >= distance[b]));
      winners[start + i] = order[2 * i + !first];
    }
  });
}

template <class Real>
void shuffled_tournament(Arguments& arguments, Results& results) {
  const Key key = take_key(arguments);
  const auto rank = arguments.vector<Index>();
  select(key, rank, arguments.vector<Real>(rank.size), results.vector<Index>());
}

}  // namespace moga
