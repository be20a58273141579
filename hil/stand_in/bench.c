/* The pins, the bench's clock, and errors on demand. */
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "bench.h"

#define CLOCK_READ_NS 50

static struct pins *mapped;
int64_t slept_ns;

void abort_in(const char *call) {
    if (!setting_is("STAND_IN_ABORTS", call)) return;
    fputs("libnipalu.so failed to initialize\n", stderr);
    abort();
}

__attribute__((constructor)) static void on_loading(void) { abort_in("loading"); }

struct pins *pins(void) {
    if (!mapped) mapped = map_file(setting("STAND_IN_PINS"));
    return mapped;
}

/* The beginning of rtctl's `Clock`. */
struct instant {
    int64_t seconds, nanoseconds;
};

static int64_t nanoseconds(const struct instant *time) { return time->seconds * 1000000000 + time->nanoseconds; }

int64_t now(void) { return pins()->virtual ? pins()->virtual_ns : monotonic_ns(); }

/* On the wall clock it polls, as the card's wait does. */
void sleep_until(int64_t time_ns) {
    watch_until(time_ns);
    if (!pins()->virtual) {
        while (now() < time_ns) continue;
    } else if (time_ns > pins()->reached_ns) {
        if (time_ns < now()) time_ns = now();
        __atomic_store_n(&pins()->virtual_ns, time_ns, __ATOMIC_RELEASE);
        give_turn(pins()->plants_turn);
        while (__atomic_load_n(&pins()->reached_ns, __ATOMIC_ACQUIRE) < time_ns && pins()->ready)
            await_turn(pins()->controllers_turn);
    }
}

void spend(const char *microseconds_setting) {
    if (setting(microseconds_setting)) sleep_until(now() + (int64_t)(1000 * setting_or(microseconds_setting, 0)));
}

int setting_is(const char *name, const char *value) { return setting(name) && !strcmp(setting(name), value); }
double setting_or(const char *name, double otherwise) { return setting(name) ? atof(setting(name)) : otherwise; }

int io_error_is(const char *mode) {
    const char *meant = setting("STAND_IN_IO_ERROR");
    return pins()->read_fails && strstr(meant ? meant : "read", mode);
}

int32_t failure_of(const char *call) {
    size_t length = strlen(call);
    for (const char *item = setting("STAND_IN_FAIL"); item; item = strchr(item, ',')) {
        item += *item == ',';
        if (!strncmp(item, call, length) && item[length] == '=') return atoi(item + length + 1);
    }
    return 0;
}

void note(const char *name, const char *format, ...) {
    char path[4096];
    va_list rest;
    snprintf(path, sizeof path, "%s/%s", setting("STAND_IN_FOLDER"), name);
    FILE *file = fopen(path, "ab");
    va_start(rest, format);
    vfprintf(file, format, rest);
    va_end(rest);
    fclose(file);
}

/* Only the stand-in has these. */
void StandInFindPinsAgain(void) { mapped = NULL; }

/* The time of the plant's faults counts from here. */
void StandInBeginRun(void) { pins()->run_began_ns = now(); }

int32_t StandInIsVirtual(void) { return (int32_t)pins()->virtual; }

/* Microseconds of virtual time that the caller has slept, or waited for an interrupt. */
int32_t StandInSlept(void) { return (int32_t)(slept_ns / 1000); }

int32_t StandInMicroseconds(void) { return (int32_t)(now() / 1000); } /* of the virtual clock */

void StandInPass(int32_t microseconds) { sleep_until(now() + 1000LL * microseconds); }

int32_t StandInReadClock(struct instant *time) {
    if (setting("STAND_IN_CALL_US")) pins()->virtual_ns += CLOCK_READ_NS; /* so that polling it comes to an end */
    *time = (struct instant){now() / 1000000000, now() % 1000000000};
    return 0;
}

/* The plant catches up at the next call to the card, which halves the turns that a tick takes. */
int32_t StandInSleep(const struct instant *until) {
    if (nanoseconds(until) <= now()) return 0;
    watch_until(nanoseconds(until));
    slept_ns += nanoseconds(until) - now();
    pins()->virtual_ns = nanoseconds(until);
    return 0;
}
