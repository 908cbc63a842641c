#include "replay/calls.hpp"

#include "fields/processes.hpp"

namespace thiele::replay {
namespace {

using namespace fields;
using Answer = std::vector<Doubles>;

// The module has accepted these arguments already, so they are not checked again.
class Call {
 public:
  Call(const Value& arguments, const Kernels& kernels)
      : in_(arguments), kernels_(kernels), control_(whole("threads"), [] { return false; }) {
    rows_ = {size("rows"), {}, size("failure_limit")};
    for (const Value& column : in_["columns"].items()) rows_.columns.push_back(column.column());
    settings_ = {real("rtol"), Stepper(whole("stepper")), real("fixed_step"), real("period")};
  }

  // Or a tally, if it has periods.
  Answer sweep() {
    SweepJob job{&in_["system"].system(), rows_, settings_, in_["points"].numbers(), nullptr, {}};
    job.periods = size("periods");
    const Column weights = in_["weights"].column();
    if (!in_["weights"].is_none()) job.weights = &weights;
    const Doubles& results = results_for(job.results, job.system->results.size());
    Doubles observations((job.weights ? 1 : rows_.count) * job.width());
    if (!observations.empty()) job.observations = observations.data();
    const Doubles failed = failures(kernels_.sweep(job, control_));
    return job.periods ? Answer{observations, failed} : Answer{results, observations, failed};
  }

  Answer path() {
    PathJob job{&in_["system"].system(), rows_, settings_, {}, {}};
    const Doubles failed = failures(kernels_.path(job, control_));
    return {job.segments, job.last, failed};
  }

  Answer breaks() {
    BreaksJob job{&in_["system"].system(), rows_, {}};
    const Doubles failed = failures(kernels_.breaks(job, control_));
    return {job.points, failed};
  }

  Answer quadrature() {
    QuadratureJob job{
        &in_["system"].system(), &in_["limits"].system(), rows_, settings_, whole("column"), {}};
    const Doubles& results = results_for(job.results, job.system->results.size());
    const Doubles failed = failures(kernels_.quadrature(job, control_));
    return {results, failed};
  }

  Answer renewal() {
    RenewalJob job =
        renewal_job(in_["cells"].cast<std::vector<CellFields>>(), in_["calendar"].system(),
                    in_["ageing"].system(), in_["arrivals"].cast<ArrivalFields>(),
                    in_["stay"].cast<StayFields>(), whole("outputs"), whole("opening"), rows_);
    job.settings = settings_;
    job.points = in_["points"].numbers();
    const Doubles& results = results_for(job.results, size("outputs"));
    Doubles observations(rows_.count * job.points.size() * (size("outputs") + variables_of(job)));
    job.observations = observations.data();
    const Doubles failed = failures(kernels_.renewal(job, control_));
    return {results, observations, failed};
  }

  Answer sample() {
    SamplingJob job = sampling_job(in_["systems"].cast<std::vector<SystemPointer>>(),
                                   in_["states"].cast<std::vector<StateFields>>(),
                                   in_["stay"].cast<StayFields>(), whole("opening"), rows_);
    job.settings = settings_;
    job.keys = in_["keys_and_copies"].items()[0].column();
    job.copies = in_["keys_and_copies"].items()[1].column();
    job.paths = size("paths");
    job.seed = in_["seed"].cast<std::uint64_t>();
    job.by_row = whole("by_row");
    job.keep_events = whole("keep_events");
    Doubles rewards((job.by_row ? rows_.count : 1) * job.paths), events;
    job.rewards = rewards.data();
    const Doubles failed = failures(kernels_.sample(job, control_));
    for (const Event& event : job.events) {
      for (double x : numbers_of(event)) events.push_back(x);
    }
    return {rewards, events, failed};
  }

  Answer expm() {
    const Doubles& stack = in_["stack"].numbers();
    Doubles result(stack.size());
    kernels_.expm(stack.data(), result.data(), rows_.count, whole("order"), control_);
    return {result, {}};
  }

 private:
  int whole(const char* name) const { return in_[name].cast<int>(); }
  std::size_t size(const char* name) const { return in_[name].cast<std::size_t>(); }
  double real(const char* name) const { return in_[name].cast<double>(); }

  const Doubles& results_for(std::vector<double*>& pointers, std::size_t count) {
    results_.resize(count * rows_.count);
    for (std::size_t k = 0; k < count; ++k) pointers.push_back(results_.data() + k * rows_.count);
    return results_;
  }

  static Doubles failures(const Outcome& outcome) {
    Doubles found;
    for (const Failure& failure : outcome.failures) {
      found.push_back(double(failure.row));
      found.push_back(double(failure.cause));
    }
    return found;
  }

  const Value& in_;
  const Kernels& kernels_;
  Control control_;
  Rows rows_;
  Settings settings_;
  Doubles results_;
};

}  // namespace

Answer answer(const Value& arguments, const Kernels& kernels) {
  Call call(arguments, kernels);
  const std::string& name = arguments["function"].text();
  if (name == "sweep" || name == "tally") return call.sweep();
  if (name == "path") return call.path();
  if (name == "breaks") return call.breaks();
  if (name == "quadrature") return call.quadrature();
  if (name == "renewal") return call.renewal();
  if (name == "sample") return call.sample();
  require(name == "expm", "no such function");
  return call.expm();
}

}  // namespace thiele::replay
