// Random numbers.
#pragma once

#include "call.h"
#include "lanes.h"

namespace moga {

struct Key {
  std::uint32_t first, second;

  static Key from(Arguments& arguments) {
    const auto words = arguments.vector<std::uint32_t>(2);
    return {words[0], words[1]};
  }

  // As in `draws.streams`, counting from 1.
  Key stream(std::uint32_t number) const {
    return {first ^ 0x9E3779B9u * number, second ^ 0x7F4A7C15u * number};
  }

  // Threefry (Salmon et al., 2011), bit for bit as in `jax.random`.
  Key fold_in(std::uint32_t counter) const {
    constexpr int kTurns[2][4] = {{13, 15, 26, 6}, {17, 29, 16, 24}};
    const std::uint32_t keys[] = {first, second, first ^ second ^ 0x1BD11BDAu};
    std::uint32_t a = first, b = counter + second;
#pragma GCC unroll 5
    for (int group = 1; group <= 5; ++group) {
#pragma GCC unroll 4
      for (int turn : kTurns[(group - 1) % 2]) a += b, b = a ^ (b << turn | b >> (32 - turn));
      a += keys[group % 3];
      b += keys[(group + 1) % 3] + group;
    }
    return {a, b};
  }

  void fill(Span<std::uint32_t> words, std::uint32_t start = 0) const {
    const Key key = *this;
    for (Size i = 0; i < words.size; ++i) {
      const Key both = key.fold_in(start + std::uint32_t(i));
      words[i] = both.first ^ both.second;
    }
  }
};

inline std::uint64_t mixed(std::uint64_t z) {
  z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9u;
  z = (z ^ z >> 27) * 0x94D049BB133111EBu;
  return z ^ z >> 31;
}

// The same for 32 bits, which vectorises (Wellons, 2018).
inline std::uint32_t stirred(std::uint32_t z) {
  z = (z ^ z >> 16) * 0x7FEB352Du;
  z = (z ^ z >> 15) * 0x846CA68Bu;
  return z ^ z >> 16;
}

// As `draws.unit`: strictly inside (0, 1), and the lowest bits of `word` stay free for coins.
template <class Real>
Real unit(std::uint32_t word) {
  constexpr int kUsed = Format<Real>::kSingle ? 23 : 30;
  return (Real(Index(word >> (32 - kUsed))) + Real(0.5)) * (Real(1) / (1 << kUsed));
}

// SplitMix64 (Steele, Lea and Flood, 2014). Each block of work has a sequence of its own.
class Random {
 public:
  Random(Key key, Size block)
      : state_(mixed(mixed(std::uint64_t(key.first) << 32 | key.second) + kStep * (block + 1))) {}

  std::uint64_t word() { return mixed(state_ += kStep); }
  Size below(Size limit) { return (word() >> 32) * limit >> 32; }

  // One step seeds many words, so that `words.size` has no effect on later ones.
  void fill(Span<std::uint32_t> words) {
    const std::uint64_t seed = word();
    const std::uint32_t low = seed, high = seed >> 32;
    for (Index i = 0; i < words.size; ++i) words[i] = stirred(stirred(low + i) ^ high);
  }

 private:
  static constexpr std::uint64_t kStep = 0x9E3779B97F4A7C15u;
  std::uint64_t state_;
};

inline void fold_in(Arguments& arguments, Results& results) {
  const Key key = Key::from(arguments), folded = key.fold_in(arguments.scalar<Index>());
  const auto words = results.vector<std::uint32_t>(2);
  words[0] = folded.first, words[1] = folded.second;
}

inline void words(Arguments& arguments, Results& results) {
  const Key key = Key::from(arguments);
  const auto all = results.vector<std::uint32_t>();
  in_blocks(all.size, 1 << 14, 2 * all.size,
            [&](Size start, Size stop) { key.fill(all.part(start, stop), start); });
}

}  // namespace moga
