// Whole numbers as a column of text, handed over through Arrow's C data interface. Polars' own
// conversion would take a sixth as long as valuing the rows.
#if __has_include(<sys/mman.h>)
#include <sys/mman.h>
#endif

#include <algorithm>
#include <charconv>
#include <memory>

#include "bindings/bindings.hpp"

namespace thiele::bindings {
namespace {

// The two structures of https://arrow.apache.org/docs/format/CDataInterface.html.
struct ArrowSchema {
  const char *format, *name, *metadata;
  std::int64_t flags, n_children;
  ArrowSchema **children, *dictionary;
  void (*release)(ArrowSchema*);
  void* private_data;
};

struct ArrowArray {
  std::int64_t length, null_count, offset, n_buffers, n_children;
  const void** buffers;
  ArrowArray **children, *dictionary;
  void (*release)(ArrowArray*);
  void* private_data;
};

// A string view whose text is short enough to be held in place.
struct alignas(16) View {
  std::uint32_t length;
  char text[12];
};

struct Storage {
  std::unique_ptr<View[]> views;
  const void* buffers[3];  // no nulls, the views, and the sizes of no further buffers
};

// Without huge pages, the faults on a long column take longer than writing it.
void ask_for_huge_pages([[maybe_unused]] View* views, [[maybe_unused]] std::size_t count) {
#if defined(MADV_HUGEPAGE)
  constexpr std::size_t kHuge = 1 << 21;
  void* first = views;
  std::size_t size = count * sizeof(View);
  if (std::align(kHuge, kHuge, first, size)) madvise(first, size / kHuge * kHuge, MADV_HUGEPAGE);
#endif
}

void spell(const std::int64_t* numbers, std::size_t count, View* views) {
  // Ten numbers in a row differ in the last digit alone.
  View spelt{};
  std::int64_t tens = -1;
  for (std::size_t k = 0; k < count; ++k) {
    const std::int64_t number = numbers[k];
    if (number < 0 || number / 10 != tens) {
      require(number >= 0 && number < 1'000'000'000'000, "a number is negative or too large");
      spelt = {};
      spelt.length =
          std::uint32_t(std::to_chars(spelt.text, spelt.text + 12, number).ptr - spelt.text);
      tens = number / 10;
    }
    views[k] = spelt;
    views[k].text[spelt.length - 1] = char('0' + (number - 10 * tens));
  }
}

template <class Structure>
py::capsule capsule(const Structure& structure, const char* name) {
  return py::capsule(new Structure(structure), name, [](void* pointer) {
    const std::unique_ptr<Structure> owned(static_cast<Structure*>(pointer));
    if (owned->release) owned->release(owned.get());
  });
}

py::tuple numerals(const py::array_t<std::int64_t, py::array::c_style>& numbers, int threads) {
  require(numbers.ndim() == 1, "the numbers must be a list");
  const auto count = std::size_t(numbers.size());
  auto storage = std::make_unique<Storage>();
  storage->views.reset(new View[count]);
  ask_for_huge_pages(storage->views.get(), count);
  const std::int64_t* const from = numbers.data();
  released(threads, [&](Control& control) {
    constexpr std::size_t kTask = 1 << 17;
    control.run((count + kTask - 1) / kTask, [&](Tasks& tasks) {
      for (std::size_t task; tasks.next(task);) {
        const std::size_t first = task * kTask;
        spell(from + first, std::min(kTask, count - first), &storage->views[first]);
      }
    });
  });
  storage->buffers[1] = storage->buffers[2] = storage->views.get();

  ArrowSchema schema{};
  schema.format = "vu";
  schema.name = "";
  schema.release = [](ArrowSchema* self) { self->release = nullptr; };
  ArrowArray array{};
  array.length = std::int64_t(count);
  array.n_buffers = 3;
  array.buffers = storage->buffers;
  array.private_data = storage.release();
  array.release = [](ArrowArray* self) {
    delete static_cast<Storage*>(self->private_data);
    self->release = nullptr;
  };
  const py::capsule data = capsule(array, "arrow_array");
  return py::make_tuple(capsule(schema, "arrow_schema"), data);
}

}  // namespace

void bind_numerals(py::module_& m) { m.def("numerals", &numerals); }

}  // namespace thiele::bindings
