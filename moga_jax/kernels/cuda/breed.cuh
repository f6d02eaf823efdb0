// A generation's children by the default operators. `breeding.py` defines it, and this draws the
// same random numbers. Each block selects the parents, and breeds `kColumns` of the variables.
#pragma once

#include "block.cuh"

// `breeding.Population` and `breeding.Rates`.
struct Population {
  In<Real> x;
  In<int> rank;
  In<Real> distance;
  In<int> generation;
};

struct Rates {
  In<Real> rate, eta;
};

constexpr int kPairs = (kSize + 1) / 2;

// In float32 the hardware's logarithm takes one instruction, and is off by less than 3e-7.
float power(float base, float exponent) { return exp2f(exponent * __log2f(base)); }
double power(double base, double exponent) { return exp2(exponent * log2(base)); }

// Picks the parents as `shuffled_tournament` does, with the permutations of
// `prng.draw_permutations`.
void select_parents(Key key, const Population& population, short* winners) {
  constexpr int kRounds = 16, kInOrder = kSize / 2,
                kOrders = (2 * kPairs + kInOrder - 1) / kInOrder;
  __shared__ int points[kRounds][kOrders];
  __shared__ unsigned salts[kRounds][kOrders];
  for (int i = thread_id(); i < kRounds * kOrders; i += kThreads) {
    points[i / kOrders][i % kOrders] = (key.word(i) >> 1) % kSize;
    salts[i / kOrders][i % kOrders] = key.word(kRounds * kOrders + i);
  }
  __syncthreads();
  auto member_at = [&](int order, int place) {
    place = (place + points[0][order]) % kSize;
#pragma unroll 5
    for (int round = 1; round < kRounds; ++round) {
      const int mirrored = points[round][order] - place;
      const int partner = mirrored < 0 ? mirrored + kSize : mirrored;
      const unsigned mixed = (maximum(place, partner) ^ salts[round][order]) * 0x9E3779B1u;
      if ((mixed ^ mixed >> 15) * 0x85EBCA6Bu >> 31) place = partner;
    }
    return place;
  };
  for (int i = thread_id(); i < 2 * kPairs; i += kThreads) {
    const int a = member_at(i / kInOrder, i % kInOrder * 2);
    const int b = member_at(i / kInOrder, i % kInOrder * 2 + 1);
    const int lead = population.rank[b] - population.rank[a];
    winners[i] =
        lead > 0 || (lead == 0 && population.distance[a] >= population.distance[b]) ? a : b;
  }
}

// Returns the length to which mutation steps in variable `k` are scaled, as `find_mutation_span`
// does. The lanes of one warp share out the members.
Real find_span(const Population& population, int k, Real lb, Real ub, In<Real> initial_range) {
  const int generation = *population.generation;
  if (finite(ub - lb)) {
    if (generation % 2 == 0) return ub - lb;
    Extent<Real> front;
    for (int i = lane_id(); i < kSize; i += 32) {
      const Real value = population.x(i, k);
      if (population.rank[i] == 1) front.add(value);
    }
    front = reduce_in_warp(front, [](Extent<Real> a, Extent<Real> b) { return join(a, b); });
    return (ub - lb) * zoom_share(lb, ub, front, generation);
  }
  Extent<Real> initial = finite_range(lb, ub);
  if (initial_range)
    initial = {clip(initial_range(0, k), lb, ub), clip(initial_range(1, k), lb, ub)};
  struct Figures {
    Extent<Real> values;
    Real mean = 0, mean_away = 0, farthest_end = 0;
  } all;
  for (int i = lane_id(); i < kSize; i += 32) {
    const Real value = population.x(i, k), away = fabs(value - find_origin(lb, ub, initial));
    const bool is_end = population.rank[i] == 1 && population.distance[i] == kInfinity;
    all.values.add(value), all.mean += value / kSize, all.mean_away += away / kSize;
    if (is_end) all.farthest_end = maximum(all.farthest_end, away);
  }
  all = reduce_in_warp(all, [](Figures a, Figures b) {
    return Figures{join(a.values, b.values), a.mean + b.mean, a.mean_away + b.mean_away,
                   maximum(a.farthest_end, b.farthest_end)};
  });
  const Real size = maximum(all.mean_away, all.farthest_end);
  const Extent<Real> range =
      follow_population(lb, ub, initial, all.values, all.mean, size, generation);
  return range.high - range.low;
}

// Returns the upper or the lower child of two different genes, as `sbx` does.
Real cross(Real a, Real b, bool upper, Real u, Real lb, Real ub, Real eta) {
  const Real width = fabs(a - b), exponent = eta + 1;
  const Real to_bound = maximum<Real>(0, upper ? ub - maximum(a, b) : minimum(a, b) - lb);
  const Real t = u * (2 - power(1 + 2 * to_bound / width, -exponent));
  const Real beta = power(minimum(t, 2 - t), t <= 1 ? 1 / exponent : -(1 / exponent));
  return clip(Real(0.5) * (a + b + (upper ? beta : -beta) * width), lb, ub);
}

// Returns a gene after its mutation, as `polynomial_mutation` does.
Real mutate(Real x, unsigned bits, Real lb, Real ub, Real span, Real eta) {
  const bool down = bits & 1;
  const Real u = to_uniform<Real>(bits), exponent = eta + 1;
  const Real to_bound = clip<Real>((down ? x - lb : ub - x) / span, 0, 1);
  Real step = 1 - power(u + (1 - u) * power(1 - to_bound, exponent), 1 / exponent);
  if (to_bound * exponent < Real(0.01)) step = (1 - u) * to_bound * (1 - u * to_bound * eta / 2);
  if (to_bound < Real(0x1p-23)) step = 1;
  return clip(x + (down ? -step : step) * span, lb, ub);
}

void breed(In<unsigned> key_words, Population population, In<Real> lb, In<Real> ub,
           In<Real> initial_range, Rates crossover, Rates mutation, Out<Real> children) {
  __shared__ short parents[2 * kPairs];
  __shared__ bool has_mated[kPairs];
  __shared__ Real spans[kColumns];
  const Key key{key_words[0], key_words[1]}, crossing = key.stream(2), mutating = key.stream(3);
  const int n = children.columns, start = part() * kColumns;

  select_parents(key.stream(1), population, parents);
  for (int pair = thread_id(); pair < kPairs; pair += kThreads) {
    has_mated[pair] = to_uniform<Real>(crossing.word(kPairs * n + pair)) < *crossover.rate;
  }
  for (int k = start + warp_id(); k < minimum(start + kColumns, n); k += kWarps) {
    const Real span = find_span(population, k, lb[k], ub[k], initial_range);
    if (lane_id() == 0) spans[k - start] = span;
  }
  __syncthreads();

  // In each turn a thread takes one variable of one pair. Few genes mutate, so it notes those in a
  // bit each and does them afterwards. Otherwise a whole warp would wait for each.
  constexpr int kTurns = (kPairs * kColumns + kThreads - 1) / kThreads;
  static_assert(kTurns <= 32);
  auto pair_in = [](int turn) { return (turn * kThreads + thread_id()) / kColumns; };
  auto variable_in = [&](int turn) { return start + (turn * kThreads + thread_id()) % kColumns; };
  unsigned long long to_mutate = 0;
  const Real crossover_index = *crossover.eta, mutation_rate = *mutation.rate;
#pragma unroll 1
  for (int turn = 0; turn < kTurns; ++turn) {
    const int pair = pair_in(turn), k = variable_in(turn);
    if (pair >= kPairs || k >= n) continue;
    const Real a = population.x(parents[pair], k), b = population.x(parents[kPairs + pair], k);
    const unsigned bits = crossing.word(pair * n + k);
    const bool crosses = has_mated[pair] && (bits & 1) && fabs(a - b) > 0;
#pragma unroll
    for (int sibling = 0; sibling < 2; ++sibling) {
      const int row = sibling * kPairs + pair;
      if (row == kSize) break;  // an odd size has a child too many
      const bool upper = bool(bits & 2) != sibling;
      children(row, k) =
          crosses   ? cross(a, b, upper, to_uniform<Real>(bits), lb[k], ub[k], crossover_index)
          : sibling ? b
                    : a;
      const bool mutates = to_uniform<Real>(mutating.word(row * n + k)) < mutation_rate;
      to_mutate |= (unsigned long long)mutates << (2 * turn + sibling);
    }
  }
  for (; to_mutate; to_mutate &= to_mutate - 1) {
    const int bit = __ffsll(to_mutate) - 1, row = bit % 2 * kPairs + pair_in(bit / 2),
              k = variable_in(bit / 2);
    const Real span = spans[k - start];
    const unsigned bits = mutating.word(children.size() + row * n + k);
    if (span > 0)
      children(row, k) = mutate(children(row, k), bits, lb[k], ub[k], span, *mutation.eta);
  }
}
