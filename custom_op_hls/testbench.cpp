// Feeds a generated top function with hex words from stdin, and prints the words it answers.
//   g++ -DLUTMU_TOP=NAME -include top_NAME.cpp -I FOLDER_OF_AP_INT testbench.cpp
#include <iostream>
#include <string>

template <int WIDTH>
void parse(const std::string &hex, ap_uint<WIDTH> &word) {
  word = 0;
  for (int bit = 0; bit < WIDTH; bit++) {
    const char digit = hex.at(hex.size() - 1 - bit / 4);
    word[bit] = ((digit <= '9' ? digit - '0' : digit - 'a' + 10) >> (bit % 4)) & 1;
  }
}

template <int WIDTH>
std::string format(const ap_uint<WIDTH> &word) {
  std::string hex;
  for (int low = (WIDTH - 1) / 4 * 4; low >= 0; low -= 4) {
    int digit = 0;
    for (int bit = low; bit < low + 4 && bit < WIDTH; bit++) digit |= int(word[bit]) << (bit - low);
    hex += "0123456789abcdef"[digit];
  }
  return hex;
}

int main() {
  constexpr unsigned WORDS_IN = Config::VECTORS * Config::BEATS;
  constexpr unsigned WORDS_OUT = Config::VECTORS * Config::OUTPUT_WORDS;
  hls::stream<lutmu::InputWord<Config>> in;
  hls::stream<lutmu::OutputWord<Config>> out;
  for (std::string hex; std::cin >> hex;) {
    lutmu::InputWord<Config> word;
    parse(hex, word);
    in.write(word);
    if (in.size() < WORDS_IN) continue;
    LUTMU_TOP(in, out);
    if (!in.empty() || out.size() != WORDS_OUT) {
      std::cerr << "error: a frame took or gave the wrong number of words\n";
      return 1;
    }
    while (!out.empty()) std::cout << "word " << format(out.read()) << '\n';
  }
  if (!in.empty()) std::cerr << "error: the input ends inside a frame\n";
  return !in.empty();
}
