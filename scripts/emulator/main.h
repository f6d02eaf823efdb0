// Runs the kernel above on calls from standard input, and writes their results to standard output.
// A call is a length and that many bytes for each array. Each array has memory of its own, so that
// the address sanitizer sees where it ends.
#pragma once

int main() {
  for (;;) {
    Buffers all{};
    long lengths[sizeof all / sizeof(Buffer)], *length = lengths;
    for (Buffer& buffer : all.at) {
      if (!std::fread(length, sizeof *length, 1, stdin)) return 0;
      buffer.data = static_cast<char*>(std::malloc(*length));
      if (long(std::fread(buffer.data, 1, *length, stdin)) != *length) return 2;
      ++length;
    }
    emulator::launch(moga_kernel, kBlocks, kThreads, &all);
    length = lengths;
    for (Buffer& buffer : all.at)
      std::fwrite(buffer.data, 1, *length++, stdout), std::free(buffer.data);
    std::fprintf(stderr, "%ld barriers and %ld exchanges so far\n", emulator::barriers,
                 emulator::exchanges);
  }
}
