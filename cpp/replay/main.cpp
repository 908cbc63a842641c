// replay CALLS ANSWERS: makes calls that were recorded in Python, on a platform that has none.
//
// The answers are a list for each instruction set, of its name and then each call's arrays.
#include <cstdio>
#include <fstream>

#include "replay/calls.hpp"

namespace thiele::replay {
namespace {

void put(std::ostream& out, char kind, std::uint64_t length) {
  out.put(kind).write(reinterpret_cast<const char*>(&length), sizeof length);
}

void write_answers(std::ostream& out, const Value& calls, const Kernels& kernels) {
  const std::string name = kernels.name;
  put(out, 'l', 1 + calls.items().size());
  put(out, 't', name.size());
  out << name;
  for (const Value& call : calls.items()) {
    const std::vector<Doubles> arrays = answer(call, kernels);
    put(out, 'l', arrays.size());
    for (const Doubles& array : arrays) {
      put(out, 'a', array.size());
      out.write(reinterpret_cast<const char*>(array.data()), std::streamsize(8 * array.size()));
    }
  }
}

void run(const char* from, const char* to) {
  std::ifstream in(from, std::ios::binary);
  const Value calls(in);
  std::ofstream out(to, std::ios::binary);
  const std::vector<const Kernels*> sets = available_kernels();
  put(out, 'l', sets.size());
  for (const Kernels* kernels : sets) write_answers(out, calls, *kernels);
  require(bool(out.flush()), "the answers could not be written");
}

}  // namespace
}  // namespace thiele::replay

int main(int count, char** arguments) {
  try {
    thiele::require(count == 3, "usage: replay CALLS ANSWERS");
    thiele::replay::run(arguments[1], arguments[2]);
  } catch (const std::exception& error) {
    std::fprintf(stderr, "%s\n", error.what());
    return 1;
  }
}
