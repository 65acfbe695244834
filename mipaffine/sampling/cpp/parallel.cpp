// Threads live for one call only, so there is no pool to break on fork or to share between callers.
#include <algorithm>
#include <atomic>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#if defined(__linux__)
#include <pthread.h>
#include <sched.h>
#endif

#include "job.h"

namespace {

// After a pause, Linux often queues a new thread behind its creator for milliseconds, while other cores idle.
// Barring it from that core for a moment moves it. Where that is not allowed, it stays.
void move_to_another_core([[maybe_unused]] std::thread& helper) {
#if defined(__linux__)
    cpu_set_t allowed;
    const int own = sched_getcpu();
    if (own < 0 || sched_getaffinity(0, sizeof allowed, &allowed) != 0) return;
    cpu_set_t others = allowed;
    CPU_CLR(own, &others);
    if (pthread_setaffinity_np(helper.native_handle(), sizeof others, &others) == 0)
        pthread_setaffinity_np(helper.native_handle(), sizeof allowed, &allowed);
#endif
}

}  // namespace

void run_tasks(Index count, int threads, void (*task)(void*, Index), void* context) {
    const Index workers = std::max<Index>(1, std::min<Index>(threads, count));
    std::atomic<Index> next{0};
    std::exception_ptr failure;
    std::mutex failure_lock;

    // Long runs first keep threads on separate pages of the output; short ones at the end even the load.
    const auto work = [&] {
        try {
            for (Index first = next.load(); first < count;) {
                const Index last = first + std::max<Index>(1, (count - first) / (4 * workers));
                if (!next.compare_exchange_weak(first, last)) continue;
                for (; first < last; ++first) task(context, first);
            }
        } catch (...) {
            const std::lock_guard<std::mutex> guard(failure_lock);
            failure = std::current_exception();
        }
    };

    std::vector<std::thread> helpers;
    helpers.reserve(workers - 1);
    try {
        while (Index(helpers.size()) < workers - 1) move_to_another_core(helpers.emplace_back(work));
    } catch (const std::system_error&) {
        // The threads that did start share the work.
    }
    work();
    for (std::thread& helper : helpers) helper.join();
    if (failure) std::rethrow_exception(failure);
}
