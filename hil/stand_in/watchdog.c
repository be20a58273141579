/* The amplifier's enable line, and the watchdog that guards it. */
#include <stddef.h>
#include <strings.h>

#include "card.h"

static const struct task *watchdog;
static int64_t fed_ns;
static int line_high;

static int is_strict(void) {
    return setting_is("STAND_IN_WATCHDOG", "start_first") || setting_is("STAND_IN_WATCHDOG", "clear_first");
}

static int dies_with_process(void) { return setting_is("STAND_IN_AFTER_KILL", "is_disarmed"); }
static int guarded(void) { return watchdog && *watchdog->channel; }

static int expired(void) {
    int64_t until = pins()->enabled_until_ns;
    return until != 0 && until <= now();
}

/* The plant drops the line at the time that it is given, whatever becomes of this process. */
static void drive_line(void) {
    if (expired()) return;
    int timed = guarded() && !dies_with_process();
    pins()->enabled_until_ns = !line_high ? 0 : timed ? fed_ns + watchdog->timeout_ns : NEVER;
}

/* A watchdog that dies with its process gives the plant that time only when it has come. */
void watch_until(int64_t time_ns) {
    if (line_high && guarded() && dies_with_process() && !expired() && fed_ns + watchdog->timeout_ns <= time_ns)
        pins()->enabled_until_ns = fed_ns + watchdog->timeout_ns;
}

int32_t start_watchdog(const struct task *task) {
    if (expired() && setting_is("STAND_IN_WATCHDOG", "clear_first")) return -201434;
    watchdog = task, fed_ns = now();
    drive_line();
    return 0;
}

void stop_watchdog(const struct task *task) {
    if (task->kind == WATCHDOG) watchdog = NULL, drive_line();
}

int32_t DAQmxWriteDigitalLines(struct task *task, int32_t samples, uint32_t auto_start, double timeout,
                               uint32_t layout, const uint8_t *levels, int32_t *written, uint32_t *reserved) {
    int32_t status = check("WriteDigitalLines", task, LINE, reserved);
    if (status || (status = enter(*levels ? "LineHigh" : "LineLow", NULL))) return status;
    if ((status = auto_start ? start(task) : task->running ? 0 : -200846)) return status;
    if (expired()) return -200678;
    if (watchdog && strcasecmp(watchdog->channel, task->channel)) watchdog = NULL; /* it guards another line */
    line_high = *levels, *written = 1;
    drive_line();
    return 0;
}

static int32_t clear_expiration(void) {
    if (!expired()) return 0;
    pins()->enabled_until_ns = 0;
    line_high = is_strict(); /* it expired, so it was last written high */
    if (line_high) note("calls", "LineHighAgain\n");
    fed_ns = now();
    drive_line();
    return 0;
}

static int32_t reset_timer(const struct task *task) {
    spend("STAND_IN_CALL_US");
    if (expired() && is_strict()) return -200644;
    if (task->running) fed_ns = now(), drive_line();
    return 0;
}

int32_t DAQmxControlWatchdogTask(struct task *task, int32_t action) {
    int32_t status = check("ControlWatchdogTask", task, WATCHDOG, NULL);
    if (status) return status;
    if (!task->running && setting_is("STAND_IN_WATCHDOG", "start_first")) return -200983;
    return action == 1 ? clear_expiration() : reset_timer(task);
}
