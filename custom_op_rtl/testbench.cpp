// Drives a Verilated design, built with --prefix Vunit, with the hex words on stdin.
//   testbench PATIENCE WORDS...
// WORDS is the number to expect from each output, in the order of the macro OUTPUT_PORTS.
// The input is streamed at full rate, and again with random stalls after a reset in mid-stream.
// Each answer is printed as "steady OUTPUT CYCLE WORD" or "stalled OUTPUT CYCLE WORD".
#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <iostream>
#include <random>
#include <string>
#include <vector>

#include "Vunit.h"

namespace {

[[noreturn]] void fail(const char *fault) {
  std::fprintf(stderr, "error: %s\n", fault);
  std::exit(1);
}

// Verilator holds a port of any width as little-endian bytes.
template <typename Port>
void drive(Port &port, const std::string &bytes) {
  std::memset(&port, 0, sizeof port);
  std::memcpy(&port, bytes.data(), std::min(sizeof port, bytes.size()));
}

std::vector<std::string> read_words() {
  std::vector<std::string> words;
  for (std::string hex; std::cin >> hex;) {
    words.emplace_back();
    for (size_t end = hex.size(); end >= 2; end -= 2) {
      words.back() += char(std::stoi(hex.substr(end - 2, 2), nullptr, 16));
    }
  }
  return words;
}

struct Output {
  CData &valid, &ready;
  const char *data;
  size_t size;
  long wanted = 0, received = 0;
  unsigned rate = 8;  // in eighths
  bool refused = false;
  std::string held;

  // Whether a word was taken in this cycle.
  bool watch() {
    if (refused && (!valid || held.compare(0, size, data, size))) fail("a waiting output word changed");
    refused = valid && !ready;
    if (valid) held.assign(data, size);
    return valid && ready;
  }
};

struct Bench {
  Vunit unit;
#define PORT(name) \
  Output{unit.name##_TVALID, unit.name##_TREADY, reinterpret_cast<char *>(&unit.name##_TDATA), sizeof unit.name##_TDATA},
  std::vector<Output> outputs{OUTPUT_PORTS(PORT)};
  std::vector<std::string> words = read_words();
  std::mt19937 random{1};
  long patience;  // cycles without a transfer that count as a hang

  void settle() {
    unit.ap_clk = 0;
    unit.eval();
  }

  void tick() {
    unit.ap_clk = 1;
    unit.eval();
  }

  void reset() {
    unit.ap_rst_n = unit.in0_V_TVALID = 0;
    for (Output &output : outputs) output.ready = 0;
    settle();
    tick();
    unit.ap_rst_n = 1;
  }

  // Streams all words, and prints the answers. Without a label, it stops after a third of them.
  void stream(const char *label, bool stalls) {
    size_t sent = 0;
    bool offered = false;
    unsigned in_rate = 8;
    long missing = 0;
    for (Output &output : outputs) {
      output.received = 0, output.rate = 8, output.refused = false;
      missing += output.wanted;
    }
    for (long cycle = 0, idle = 0; label ? missing || sent < words.size() : sent <= words.size() / 3; cycle++) {
      // The rates change now and then, so that the design is both starved and backed up.
      const bool changing = stalls && cycle % 64 == 0;
      if (changing) in_rate = 1 + random() % 8;
      offered = offered || (sent < words.size() && random() % 8 < in_rate);
      unit.in0_V_TVALID = offered;
      drive(unit.in0_V_TDATA, words[offered ? sent : random() % words.size()]);
      bool all_ready = true;
      for (Output &output : outputs) {
        if (changing) output.rate = random() % 9;
        all_ready &= output.ready = random() % 8 < output.rate;
      }
      settle();

      if (offered && unit.in0_V_TREADY) sent++, offered = false, idle = 0;
      for (Output &output : outputs) {
        if (!output.watch()) continue;
        if (++output.received > output.wanted) fail("an output word came that no input called for");
        missing--, idle = 0;
        if (label) print(label, &output - outputs.data(), cycle, output.held);
      }
      if (all_ready && ++idle > patience) fail("the streams hang");
      tick();
    }
  }

  void expect_silence() {
    unit.in0_V_TVALID = 0;
    for (long cycle = 0; cycle < std::min(patience, 2000L); cycle++, tick()) {
      settle();
      for (Output &output : outputs) {
        if (output.valid) fail("an output word came that no input called for");
      }
    }
  }

  static void print(const char *label, long output, long cycle, const std::string &word) {
    std::printf("%s %ld %ld ", label, output, cycle);
    for (size_t byte = word.size(); byte--;) std::printf("%02x", word[byte] & 0xff);
    std::printf("\n");
  }
};

}  // namespace

int main(int count, char **arguments) {
  Verilated::randReset(2);  // registers start at random, so a missing reset shows
  Verilated::randSeed(1);
  static Bench bench;
  if (size_t(count) != 2 + bench.outputs.size()) fail("usage: testbench PATIENCE WORDS...");
  bench.patience = std::atol(arguments[1]);
  for (int place = 2; place < count; place++) bench.outputs[place - 2].wanted = std::atol(arguments[place]);
  if (bench.words.empty()) fail("there is no input");

  bench.reset();
  bench.stream("steady", false);
  bench.expect_silence();
  bench.stream(nullptr, true);
  bench.reset();
  bench.stream("stalled", true);
  bench.expect_silence();
  bench.unit.final();
  std::fflush(stdout);
  std::_Exit(0);  // Verilator's own statics may be gone before ours
}
