// Drives a Verilated unit, built with --prefix Vunit, with the hex words on stdin.
//   testbench OUTPUT_WORDS PATIENCE
// It streams them at full rate, and again with random stalls after a reset in mid-stream. Each
// answer is printed as "steady CYCLE WORD" or "stalled CYCLE WORD".
#include <cstdio>
#include <cstdlib>
#include <cstring>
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

template <typename Port>
std::string sample(const Port &port) {
  return std::string(reinterpret_cast<const char *>(&port), sizeof port);
}

std::vector<std::string> read_words() {
  std::vector<std::string> words;
  for (char hex[8192]; std::scanf("%8191s", hex) == 1;) {
    words.emplace_back();
    for (int end = std::strlen(hex); end >= 2; hex[end -= 2] = 0) {
      words.back() += char(std::strtol(hex + end - 2, nullptr, 16));
    }
  }
  return words;
}

struct Bench {
  Vunit unit;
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
    unit.ap_rst_n = unit.in0_V_TVALID = unit.out0_V_TREADY = 0;
    settle();
    tick();
    unit.ap_rst_n = 1;
  }

  // Streams from the first word until `wanted` have come back. Without a label it prints nothing.
  void stream(const char *label, long wanted, bool stalls) {
    size_t sent = 0;
    bool offered = false, refused = false;
    unsigned in_rate = 8, out_rate = 8;  // in eighths
    std::string held;
    for (long cycle = 0, received = 0, idle = 0; received < wanted; cycle++) {
      // The rates change now and then, so that the unit is both starved and backed up.
      if (stalls && cycle % 64 == 0) in_rate = 1 + random() % 8, out_rate = random() % 9;
      offered = offered || (sent < words.size() && random() % 8 < in_rate);
      unit.in0_V_TVALID = offered;
      drive(unit.in0_V_TDATA, words[offered ? sent : random() % words.size()]);
      unit.out0_V_TREADY = random() % 8 < out_rate;
      settle();

      const std::string word = sample(unit.out0_V_TDATA);
      if (refused && (!unit.out0_V_TVALID || word != held)) fail("a waiting output word changed");
      refused = unit.out0_V_TVALID && !unit.out0_V_TREADY;
      held = word;
      if (offered && unit.in0_V_TREADY) sent++, offered = false, idle = 0;
      if (unit.out0_V_TVALID && unit.out0_V_TREADY) {
        received++, idle = 0;
        if (label) print(label, cycle, word);
      }
      if (unit.out0_V_TREADY && ++idle > patience) fail("the streams hang");
      tick();
    }
    if (label && sent < words.size()) fail("the last output came before the last input");
  }

  void expect_silence() {
    unit.in0_V_TVALID = 0;
    for (long cycle = 0; cycle < patience; cycle++, tick()) {
      settle();
      if (unit.out0_V_TVALID) fail("an output word came that no input called for");
    }
  }

  static void print(const char *label, long cycle, const std::string &word) {
    std::printf("%s %ld ", label, cycle);
    for (size_t byte = word.size(); byte--;) std::printf("%02x", word[byte] & 0xff);
    std::printf("\n");
  }
};

}  // namespace

int main(int count, char **arguments) {
  if (count != 3) fail("usage: testbench OUTPUT_WORDS PATIENCE");
  Verilated::randReset(2);  // registers start at random, so a missing reset shows
  Verilated::randSeed(1);
  const long outputs = std::atol(arguments[1]);
  Bench bench;
  bench.patience = std::atol(arguments[2]);
  if (bench.words.empty()) fail("there is no input");

  bench.reset();
  bench.stream("steady", outputs, false);
  bench.expect_silence();
  bench.stream(nullptr, outputs / 3 + 1, true);
  bench.reset();
  bench.stream("stalled", outputs, true);
  bench.expect_silence();
  bench.unit.final();
}
