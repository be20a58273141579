/* What the stand-ins need of the operating system: its clock, the pins' file, turns, and locks. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "bench.h"

#ifdef _WIN32
#include <io.h>
#include <windows.h>

#define SHARE_EVERYTHING (FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE)
#define KEPT_SETTINGS 16

/* The C library's getenv would not see what Python has set since the process began. */
const char *setting(const char *name) {
    static __thread char values[KEPT_SETTINGS][1024];
    static __thread int count;
    char *value = values[count++ % KEPT_SETTINGS];
    return GetEnvironmentVariableA(name, value, sizeof values[0]) ? value : NULL;
}

int64_t monotonic_ns(void) {
    LARGE_INTEGER counts, frequency;
    QueryPerformanceCounter(&counts);
    QueryPerformanceFrequency(&frequency);
    int64_t seconds = counts.QuadPart / frequency.QuadPart;
    return seconds * 1000000000 + counts.QuadPart % frequency.QuadPart * 1000000000 / frequency.QuadPart;
}

void *map_file(const char *path) {
    HANDLE file = CreateFileA(path, GENERIC_READ | GENERIC_WRITE, SHARE_EVERYTHING, NULL, OPEN_EXISTING, 0, NULL);
    HANDLE mapping = CreateFileMappingA(file, NULL, PAGE_READWRITE, 0, 0, NULL);
    void *memory = MapViewOfFile(mapping, FILE_MAP_WRITE, 0, 0, 0);
    if (!memory) abort();
    CloseHandle(mapping);
    CloseHandle(file);
    return memory;
}

/* These follow rtctl/system/windows/semaphore.py. */
enum { RELEASED, ACQUIRED, IS_WAITER_ASLEEP, EVENT_NAME };
#define SPINNING_TIME_NS 100000

static HANDLE event_of(int64_t *semaphore) { return CreateEventA(NULL, FALSE, FALSE, (char *)&semaphore[EVENT_NAME]); }

static int try_acquire(int64_t *semaphore) {
    if (__atomic_load_n(&semaphore[RELEASED], __ATOMIC_ACQUIRE) == semaphore[ACQUIRED]) return 0;
    semaphore[ACQUIRED]++;
    return 1;
}

void give_turn(int64_t *semaphore) {
    __atomic_fetch_add(&semaphore[RELEASED], 1, __ATOMIC_SEQ_CST);
    if (!__atomic_load_n(&semaphore[IS_WAITER_ASLEEP], __ATOMIC_SEQ_CST)) return;
    HANDLE event = event_of(semaphore);
    SetEvent(event);
    CloseHandle(event);
}

void await_turn(int64_t *semaphore) {
    for (int64_t end_ns = monotonic_ns() + SPINNING_TIME_NS; monotonic_ns() < end_ns;)
        if (try_acquire(semaphore)) return;
    __atomic_store_n(&semaphore[IS_WAITER_ASLEEP], 1, __ATOMIC_SEQ_CST);
    HANDLE event = event_of(semaphore);
    if (!try_acquire(semaphore) && WaitForSingleObject(event, 1000) == WAIT_OBJECT_0) try_acquire(semaphore);
    __atomic_store_n(&semaphore[IS_WAITER_ASLEEP], 0, __ATOMIC_SEQ_CST);
    CloseHandle(event);
}

int open_locked(const char *path) {
    HANDLE file = CreateFileA(path, GENERIC_READ | GENERIC_WRITE, 0, NULL, OPEN_ALWAYS, 0, NULL);
    return file == INVALID_HANDLE_VALUE ? -1 : _open_osfhandle((intptr_t)file, O_BINARY);
}

static DWORD WINAPI list_scheduling(void *unused) {
    GROUP_AFFINITY affinity;
    GetThreadGroupAffinity(GetCurrentThread(), &affinity);
    note("calls", "Thread policy %d cores", GetThreadPriority(GetCurrentThread()));
    for (int core = 0; core < 64; core++)
        if (affinity.Mask >> core & 1) note("calls", " %d", core);
    note("calls", "\n");
    return 0;
}

void run_listing_thread(void) {
    HANDLE thread = CreateThread(NULL, 0, list_scheduling, NULL, 0, NULL);
    WaitForSingleObject(thread, INFINITE);
    CloseHandle(thread);
}

#else
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <time.h>

#define SPINS_BEFORE_SLEEP 300

const char *setting(const char *name) { return getenv(name); }

int64_t monotonic_ns(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000LL + time.tv_nsec;
}

void *map_file(const char *path) {
    int file = open(path, O_RDWR | O_CLOEXEC);
    void *memory = mmap(NULL, lseek(file, 0, SEEK_END), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (memory == MAP_FAILED) abort();
    close(file);
    return memory;
}

void give_turn(int64_t *semaphore) { sem_post((sem_t *)semaphore); }

void await_turn(int64_t *semaphore) {
    struct timespec until;
    for (int spin = 0; spin < SPINS_BEFORE_SLEEP; spin++)
        if (sem_trywait((sem_t *)semaphore) == 0) return;
    clock_gettime(CLOCK_REALTIME, &until);
    until.tv_sec += 1;
    sem_timedwait((sem_t *)semaphore, &until);
}

int open_locked(const char *path) {
    int file = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    if (flock(file, LOCK_EX | LOCK_NB) == 0) return file;
    close(file);
    return -1;
}

static void *list_scheduling(void *unused) {
    cpu_set_t cores;
    sched_getaffinity(0, sizeof cores, &cores);
    note("calls", "Thread policy %d cores", sched_getscheduler(0));
    for (int core = 0; core < CPU_SETSIZE; core++)
        if (CPU_ISSET(core, &cores)) note("calls", " %d", core);
    note("calls", "\n");
    return NULL;
}

void run_listing_thread(void) {
    pthread_t thread;
    if (!pthread_create(&thread, NULL, list_scheduling, NULL)) pthread_join(thread, NULL);
}
#endif
