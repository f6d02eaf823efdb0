// Random bits: Threefry where the JAX form's numbers are needed, and SplitMix64 elsewhere.
#pragma once

#include "call.h"
#include "lanes.h"

namespace moga {

// Reads the next argument as a key.
inline Key take_key(Arguments& arguments) {
  const auto words = arguments.vector<std::uint32_t>(2);
  return {words[0], words[1]};
}

// Fills `words` with the Threefry bits for the counters from `start` on.
inline void fill_bits(Key key, Span<std::uint32_t> words, std::uint32_t start = 0) {
  for (Size i = 0; i < words.size; ++i) words[i] = key.word(start + std::uint32_t(i));
}

// Scrambles 64 bits, by the finaliser of SplitMix64.
inline std::uint64_t mix64(std::uint64_t z) {
  z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9u;
  z = (z ^ z >> 27) * 0x94D049BB133111EBu;
  return z ^ z >> 31;
}

// Scrambles 32 bits, in a way that vectorises (Wellons, 2018).
inline std::uint32_t mix32(std::uint32_t z) {
  z = (z ^ z >> 16) * 0x7FEB352Du;
  z = (z ^ z >> 15) * 0x846CA68Bu;
  return z ^ z >> 16;
}

// SplitMix64 (Steele, Lea and Flood, 2014). Each block of work has a sequence of its own.
class Random {
 public:
  Random(Key key, Size block)
      : state_(mix64(mix64(std::uint64_t(key.first) << 32 | key.second) + kStep * (block + 1))) {}

  // One step seeds many words, so that `words.size` has no effect on later ones.
  void fill(Span<std::uint32_t> words) {
    const std::uint64_t seed = mix64(state_ += kStep);
    const std::uint32_t low = seed, high = seed >> 32;
    for (Size i = 0; i < words.size; ++i) words[i] = mix32(mix32(low + std::uint32_t(i)) ^ high);
  }

 private:
  static constexpr std::uint64_t kStep = 0x9E3779B97F4A7C15u;
  std::uint64_t state_;
};

inline void fold_in(Arguments& arguments, Results& results) {
  const Key key = take_key(arguments), folded = key.fold_in(arguments.scalar<Index>());
  const auto words = results.vector<std::uint32_t>(2);
  words[0] = folded.first, words[1] = folded.second;
}

inline void generate_bits(Arguments& arguments, Results& results) {
  const Key key = take_key(arguments);
  const auto all = results.vector<std::uint32_t>();
  in_blocks(all.size, 1 << 14, 2 * all.size,
            [&](Size start, Size stop) { fill_bits(key, all.part(start, stop), start); });
}

}  // namespace moga
