#include "volterra/equations.hpp"

#include <algorithm>

namespace thiele {

void Volterra::prepare(const std::vector<Memory>& memories, int columns) {
  const auto within = [](int k, int low, int high) {
    require(k >= low && k < high, "a memory names something that is not there");
  };
  require(system && system->tape.columns == columns, "the history has other columns");
  within(entry_column, 0, columns), within(regime_column, 0, columns);
  ordinary = system->dynamic - int(memories.size());
  within(ordinary, 0, system->dynamic + 1);
  for (int variable : system->recorded) within(variable, system->dynamic, system->variables());
  for (const Term& flow : system->flows) {
    require(flow.target < ordinary || flow.target >= system->dynamic, "nothing flows to a memory");
  }
  for (const Stay& stay : stays) {
    require(stay.kernels && stay.kernels->dynamic == 1 && stay.count() > 0,
            "a stay has no kernels");
    for (const auto& part : {stay.kernels, stay.onsets, stay.regimes}) {
      require(!part || (part->tape.columns == columns && !part->auxiliary && !part->history),
              "a stay has other columns, or reads another system");
    }
  }
  entry_of.assign(ordinary, kNone);
  for (const Memory& memory : memories) {
    require(memory.variable == int(entry_of.size()), "the memories are out of order");
    entry_of.push_back(memory.source);
    within(memory.stay, 0, int(stays.size()));
    Stay& stay = stays[memory.stay];
    within(memory.source, system->dynamic, system->variables());
    within(memory.kernel, 0, stay.count());
    auto entry = std::ranges::find(stay.entries, memory.source);
    if (entry == stay.entries.end()) entry = stay.entries.insert(entry, memory.source);
    stay.memories.push_back({memory.variable, int(entry - stay.entries.begin()), memory.kernel});
  }
  for (const Stay& stay : stays) require(!stay.memories.empty(), "a stay has no memory");

  std::vector<std::vector<int>> sources(system->variables());
  for (const auto& [target, source, coefficient] : system->flows) {
    sources[target].push_back(source < ordinary ? source : entry_of[source]);
  }
  for (const std::vector<int>& block : strong_components(sources)) {
    if (block[0] < ordinary || std::ranges::count(entry_of, block[0])) blocks.push_back(block);
  }
}

}  // namespace thiele
