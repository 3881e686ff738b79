/* Python's buffers, checked and borrowed. Each function that fails sets an exception, returns false
 * and leaves nothing to release. */
#ifndef SWAPMEET_ARRAYS_H
#define SWAPMEET_ARRAYS_H

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdbool.h>
#include <stdint.h>

/* A C-contiguous matrix of uint8. `flags` is PyBUF_WRITABLE or 0. */
bool borrow_matrix(PyObject *object, int flags, Py_buffer *view);

/* A contiguous array of bool. */
bool borrow_mask(PyObject *object, Py_buffer *view);

/* `length` contiguous bytes; a copy, if the object's are not contiguous. */
bool borrow_row(PyObject *object, Py_ssize_t length, Py_buffer *view);

struct rows {
    const uint8_t **starts;
    Py_buffer *views;
    Py_ssize_t view_count;
};

/* `count` such rows, from a matrix or a tuple. */
bool borrow_rows(PyObject *object, Py_ssize_t count, Py_ssize_t length, struct rows *rows);
void release_rows(struct rows *rows);

#endif
