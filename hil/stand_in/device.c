/* What the system and the device say about themselves. */
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "card.h"

/* With size 0, a getter answers with the size it needs. */
static int32_t give(const void *items, uint32_t count, size_t each, void *buffer, uint32_t size) {
    if (size == 0) return (int32_t)count;
    if (size < count) return each == 1 ? -200228 : -200229;
    memcpy(buffer, items, count * each);
    return 0;
}

int32_t give_text(const char *text, char *buffer, uint32_t size) { return give(text, strlen(text) + 1, 1, buffer, size); }

/* Only texts and arrays pass a size. */
#define SIZE(last) ({ va_list rest; va_start(rest, last); uint32_t size = va_arg(rest, uint32_t); va_end(rest); size; })
#define TEXT(text) give_text(text, value, SIZE(value))
#define ARRAY(type, ...) \
    give((type[]){__VA_ARGS__}, sizeof((type[]){__VA_ARGS__}) / sizeof(type), sizeof(type), value, SIZE(value))
#define SCALAR(type, number) (*(type *)value = (number), 0)

static const char *channels(const char *prefix, int count) {
    static char text[1024];
    for (int i = 0, used = 0; i < count; i++) used += sprintf(text + used, "%s" DEVICE "/%s%d", i ? ", " : "", prefix, i);
    return text;
}

int32_t DAQmxGetSystemInfoAttribute(int32_t attribute, void *value, ...) {
    switch (attribute) {
    case 0x1272: return SCALAR(uint32_t, 26);
    case 0x1923: return SCALAR(uint32_t, 8);
    case 0x2F22: return SCALAR(uint32_t, 0);
    case 0x193B: return TEXT(setting_is("STAND_IN_MODEL", "none") ? "" : DEVICE);
    }
    return -200197;
}

int32_t DAQmxGetDeviceAttribute(const char *device, int32_t attribute, void *value, ...) {
    if (strcmp(device, DEVICE)) return -200220;
    if (refusal("GetDeviceAttribute")) return refusal("GetDeviceAttribute");
    switch (attribute) {
    case 0x0631: return TEXT(is_usb() ? "USB stand-in" : "PCIe stand-in");
    case 0x0632: return SCALAR(uint32_t, 0x1ABCDEF);
    case 0x22CA: return SCALAR(uint32_t, 1); /* simulated: so no log of it can pass for hardware */
    case 0x29A9: return SCALAR(int32_t, is_usb() ? 14646 : 15858);
    case 0x298C: return SCALAR(double, 250e3);
    case 0x2997: return SCALAR(double, 900e3);
    case 0x231E: return TEXT(channels("ai", 16));
    case 0x231F: return TEXT(channels("ao", 2));
    case 0x2FDC: return is_usb() ? ARRAY(int32_t, 10178, 10123) : ARRAY(int32_t, 10178, 10123, SINGLE_POINT);
    case 0x2FDD: return is_usb() ? -200197 : ARRAY(int32_t, 10178, 10123, SINGLE_POINT);
    case 0x2990: return ARRAY(double, -1, 1, -5, 5, -10, 10);
    case 0x299B: return is_usb() ? ARRAY(double, 0, 5) : ARRAY(double, -10, 10);
    }
    return -200197;
}

int32_t DAQmxGetPhysicalChanAttribute(const char *channel, int32_t attribute, void *value, ...) {
    int number;
    if (attribute != 0x2342 || sscanf(channel, DEVICE "/ai%d", &number) != 1) return -200197;
    return SCALAR(int32_t, number < 8 ? 7 : 3); /* the upper eight are the lower eight's negative inputs */
}

int32_t DAQmxGetTaskAttribute(struct task *task, int32_t attribute, void *value, ...) {
    if (!valid(task)) return -200088;
    return attribute == 0x1276 ? TEXT("task") : -200452;
}

int32_t DAQmxGetErrorString(int32_t status, char *buffer, uint32_t size) {
    return snprintf(buffer, size, "The stand-in refuses."), 0;
}

int32_t DAQmxGetExtendedErrorInfo(char *buffer, uint32_t size) { return DAQmxGetErrorString(0, buffer, size); }
