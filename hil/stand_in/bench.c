/* The pins, the bench's clock, and errors on demand. */
#include <fcntl.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#include "card.h"

static struct pins *mapped;

struct pins *pins(void) {
    if (!mapped) {
        int file = open(getenv("STAND_IN_PINS"), O_RDWR | O_CLOEXEC);
        mapped = mmap(NULL, sizeof *mapped, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
        if (mapped == MAP_FAILED) abort();
        close(file);
    }
    return mapped;
}

static int64_t nanoseconds(const struct timespec *time) { return time->tv_sec * 1000000000LL + time->tv_nsec; }

int64_t now(void) {
    struct timespec time;
    if (pins()->virtual) return pins()->virtual_ns;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return nanoseconds(&time);
}

static void await_plant(void) {
    sem_t *turn = (sem_t *)pins()->controllers_turn;
    struct timespec until;
    for (int spin = 0; spin < 300; spin++)
        if (sem_trywait(turn) == 0) return;
    clock_gettime(CLOCK_REALTIME, &until);
    until.tv_sec += 1;
    sem_timedwait(turn, &until);
}

/* On the wall clock it polls, as the card's wait does. */
void sleep_until(int64_t time_ns) {
    if (!pins()->virtual) {
        while (now() < time_ns) continue;
    } else if (time_ns > pins()->reached_ns) {
        if (time_ns < now()) time_ns = now();
        __atomic_store_n(&pins()->virtual_ns, time_ns, __ATOMIC_RELEASE);
        sem_post((sem_t *)pins()->plants_turn);
        while (__atomic_load_n(&pins()->reached_ns, __ATOMIC_ACQUIRE) < time_ns && pins()->ready) await_plant();
    }
}

void put(int64_t time_ns, double volts) {
    pins()->write_times[pins()->writes % QUEUE] = time_ns;
    pins()->write_volts[pins()->writes % QUEUE] = volts;
    __atomic_store_n(&pins()->writes, pins()->writes + 1, __ATOMIC_RELEASE);
}

int setting_is(const char *name, const char *value) { return getenv(name) && !strcmp(getenv(name), value); }
int is_usb(void) { return setting_is("STAND_IN_MODEL", "usb"); }

int io_error_is(const char *mode) {
    const char *meant = getenv("STAND_IN_IO_ERROR");
    return pins()->read_fails && strstr(meant ? meant : "read", mode);
}

int32_t refusal(const char *call) {
    const char *failing = getenv("STAND_IN_FAIL");
    size_t length = strlen(call);
    if (failing && !strncmp(failing, call, length) && failing[length] == '=') return atoi(failing + length + 1);
    return io_error_is("unplug") && strcmp(call, "ClearTask") ? -201003 : 0;
}

int32_t enter(const char *call, const struct task *task) {
    static const char *kinds[] = {"", " ai", " ao", " line", " watchdog"};
    char path[4096];
    snprintf(path, sizeof path, "%s/calls", getenv("STAND_IN_FOLDER"));
    FILE *calls = fopen(path, "a");
    fprintf(calls, "%s%s\n", call, task ? kinds[task->kind] : "");
    fclose(calls);
    return refusal(call);
}

/* Only the stand-in has these. */
void StandInFindPinsAgain(void) { mapped = NULL; }

int32_t StandInIsVirtual(void) { return (int32_t)pins()->virtual; }

int32_t StandInReadClock(struct timespec *time) {
    *time = (struct timespec){now() / 1000000000, now() % 1000000000};
    return 0;
}

/* The plant catches up at the next call to the card, which halves the turns that a tick takes. */
int32_t StandInSleep(const struct timespec *until) {
    if (nanoseconds(until) > now()) pins()->virtual_ns = nanoseconds(until);
    return 0;
}
