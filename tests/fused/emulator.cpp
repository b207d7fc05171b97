// Runs the instructions that emulator.py has decoded, with all threads of a block in step.
// Real threads are not in step, so it records who used each byte since the last barrier.
#include <algorithm>
#include <cfenv>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <vector>

using Word = uint64_t;
using f64 = double;
using f32 = float;
using s64 = int64_t;
using s32 = int32_t;
using u64 = uint64_t;
using u32 = uint32_t;
using u8 = uint8_t;
using b64 = uint64_t;
using b32 = uint32_t;
using pred = uint32_t;

// The order is that of FAULTS in emulator.py.
enum Fault { NONE, DIVERGENCE, RACE, UNSET_MEMORY, UNSET_REGISTER, BAD_ADDRESS, ENDLESS };
enum Access { READ_ONLY, COHERENT, STORE };

struct Instruction { s64 opcode, result, a, b, c, number; };
struct Array { u8 *data; s64 bytes, is_input; u8 *is_set; };

// An address has the array's number above these bits, so that no stray one can land in another.
constexpr int OFFSET_BITS = 40;
constexpr s64 MOST_STEPS = 2'000'000'000;
constexpr int NOBODY = -1, SEVERAL = -2;

struct Use {
    s64 phase = -1;
    int thread = NOBODY, block = NOBODY;

    bool by_another(s64 now, int me) const { return phase == now && thread != me; }
    void record(s64 now, int me, int my_block) {
        thread = by_another(now, me) ? SEVERAL : me;
        phase = now, block = my_block;
    }
};

template <class T> T as(Word word) { T x; memcpy(&x, &word, sizeof x); return x; }
template <class T> Word word(T x) { Word w = 0; memcpy(&w, &x, sizeof x); return w; }

template <class T> T larger(T x, T y) {
    if (x != x || y != y) return x != x ? y : x;
    return x == y && std::signbit(double(x)) ? y : std::max(x, y);
}
template <class T> T smaller(T x, T y) { return -larger<T>(-x, -y); }

// PTX saturates where C++ leaves the result undefined.
template <class To, class From> To whole(From x) {
    using limits = std::numeric_limits<To>;
    return x != x ? 0 : x <= limits::min() ? limits::min() : x >= limits::max() ? limits::max() : To(x);
}

// The approximate instructions may be wrong in the last places, so these always are.
f32 rough(f32 x) { return std::isnormal(x) ? as<f32>(word(x) ^ 1) : x; }
f32 flushed(f32 x) { return std::fpclassify(x) == FP_SUBNORMAL ? 0 * x : x; }

struct Memory {
    Array *arrays;  // the first is shared memory
    s64 count, phase = 0;
    int block = 0;
    std::vector<std::vector<Use>> reads, writes;

    Memory(Array *arrays, s64 count) : arrays(arrays), count(count), reads(count), writes(count) {
        for (s64 k = 0; k < count; k++)
            if (!arrays[k].is_input) reads[k].resize(arrays[k].bytes), writes[k].resize(arrays[k].bytes);
    }

    Fault access(Access kind, Word address, int size, int thread, Word &value) {
        s64 k = address >> OFFSET_BITS, start = address - (k << OFFSET_BITS);
        if (k >= count || start + size > arrays[k].bytes || start % size) return BAD_ADDRESS;
        Array &array = arrays[k];
        if ((kind == READ_ONLY && !array.is_input) || (kind == STORE && array.is_input)) return BAD_ADDRESS;
        for (s64 i = start; i < start + size && !array.is_input; i += 4) {
            Use &read = reads[k][i], &written = writes[k][i];
            if (k && array.is_set[i] && written.block != block) return RACE;
            if (kind == STORE) {
                // Threads with no element of their own repeat another's store.
                bool differs = memcmp(array.data + start, &value, size);
                if (read.by_another(phase, thread) || (written.by_another(phase, thread) && differs)) return RACE;
                written.record(phase, thread, block);
            } else {
                if (!array.is_set[i]) return UNSET_MEMORY;
                if (written.by_another(phase, thread)) return RACE;
                read.record(phase, thread, block);
            }
        }
        if (kind == STORE) memcpy(array.data + start, &value, size), memset(array.is_set + start, 1, size);
        else value = 0, memcpy(&value, array.data + start, size);
        return NONE;
    }
};

// XLA's threads flush subnormal numbers to zero, and a card does not.
struct PlainArithmetic {
    std::fenv_t earlier;
    PlainArithmetic() { std::fegetenv(&earlier), std::fesetenv(FE_DFL_ENV); }
    ~PlainArithmetic() { std::fesetenv(&earlier); }
};

#define EACH for (int t = 0; t < threads; t++)
#define SET(T, value) EACH D[t] = word<T>(value)
#define ACCESS(kind, T, address, value) \
    EACH if (Fault fault = memory.access(kind, address, sizeof(T), t, value)) return fault

// Registers 0 and 1 hold the thread's number and the block's. The first `constants` stay set.
// `counts` gets how often each instruction ran, and `where` the one that was at fault.
extern "C" int run(const Instruction *code, Word *registers, s64 register_count, s64 constants,
                   int threads, int blocks, Array *arrays, s64 array_count, s64 *counts, s64 *where) {
    PlainArithmetic arithmetic;
    Memory memory(arrays, array_count);
    std::vector<u8> is_set(register_count);
    for (int block = 0; block < blocks; block++) {
        memory.block = block, memory.phase++;
        memset(arrays[0].is_set, 0, arrays[0].bytes);
        for (s64 r = 0; r < register_count; r++) is_set[r] = r < constants;
        EACH registers[t] = t, registers[threads + t] = block;
        for (s64 next = 0, steps = 0; next >= 0; steps++) {
            const Instruction &now = code[*where = next++];
            counts[*where]++;
            if (steps > MOST_STEPS / threads) return ENDLESS;
            if (!is_set[now.a] || !is_set[now.b] || !is_set[now.c]) return UNSET_REGISTER;
            is_set[now.result] = true;
            Word *D = registers + now.result * threads, *A = registers + now.a * threads;
            Word *B = registers + now.b * threads, *C = registers + now.c * threads;
            switch (now.opcode) {
#include "cases.inc"
            }
        }
    }
    return NONE;
}
