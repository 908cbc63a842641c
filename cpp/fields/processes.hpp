// Builds the jobs that follow stays from plain lists, and checks every index in them.
#pragma once

#include <array>
#include <tuple>

#include "jobs.hpp"

namespace thiele::fields {

using SystemPointer = std::shared_ptr<System>;
using CellFields = std::tuple<SystemPointer, int, std::vector<int>, bool, std::vector<int>>;
using StateFields = std::tuple<int, int, int, int, std::vector<std::array<int, 3>>,
                               std::vector<std::array<int, 4>>>;
using ArrivalFields = std::vector<std::array<int, 2>>;
using StayFields = std::array<int, 5>;

// The rows, if they have the system's columns.
const Rows& for_system(const Rows& rows, const System& system);

// The settings, and where the results go, are left to the caller.
RenewalJob renewal_job(const std::vector<CellFields>& cells, const System& calendar,
                       const System& ageing, const ArrivalFields& arrivals, const StayFields& stay,
                       int outputs, int opening, const Rows& rows);
SamplingJob sampling_job(const std::vector<SystemPointer>& systems,
                         const std::vector<StateFields>& states, const StayFields& stay,
                         int opening, const Rows& rows);

inline int variables_of(const RenewalJob& job) {
  return job.cells.back().first + job.cells.back().count;
}

inline std::array<double, 6> numbers_of(const Event& e) {
  return {double(e.row), double(e.copy), double(e.path), e.at, double(e.source), double(e.target)};
}

}  // namespace thiele::fields
