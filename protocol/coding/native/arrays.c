#include "arrays.h"

#include <string.h>

enum element { BYTES = 'B', MARKS = '?' };

static bool holds(const Py_buffer *view, enum element element)
{
    const char *format = view->format ? view->format : "B";
    if (format[0] && strchr("@=<>!", format[0]))
        format++;
    return format[0] == (char)element && !format[1];
}

static bool borrow(PyObject *object, int flags, int dimensions, enum element element,
                   Py_buffer *view)
{
    if (PyObject_GetBuffer(object, view, flags | PyBUF_FORMAT) < 0)
        return false;
    if (view->ndim == dimensions && holds(view, element))
        return true;
    PyBuffer_Release(view);
    PyErr_Format(PyExc_TypeError, "expected a %d-dimensional array of %s", dimensions,
                 element == BYTES ? "uint8" : "bool");
    return false;
}

/* Like borrow, for an array whose last axis must be `length` contiguous bytes. */
static bool borrow_runs(PyObject *object, int dimensions, Py_ssize_t length, Py_buffer *view)
{
    if (!borrow(object, PyBUF_STRIDES, dimensions, BYTES, view))
        return false;
    Py_ssize_t found = view->shape[dimensions - 1];
    bool contiguous = found < 2 || !view->strides || view->strides[dimensions - 1] == 1;
    if (found == length && contiguous)
        return true;
    PyBuffer_Release(view);
    if (found != length) {
        PyErr_Format(PyExc_ValueError, "a row must have %zd elements, not %zd", length, found);
        return false;
    }
    PyObject *copy = PyMemoryView_GetContiguous(object, PyBUF_READ, 'C');
    bool borrowed = copy && borrow_runs(copy, dimensions, length, view);
    Py_XDECREF(copy);
    return borrowed;
}

bool borrow_matrix(PyObject *object, int flags, Py_buffer *view)
{
    return borrow(object, flags | PyBUF_C_CONTIGUOUS, 2, BYTES, view);
}

bool borrow_mask(PyObject *object, Py_buffer *view)
{
    return borrow(object, PyBUF_C_CONTIGUOUS, 1, MARKS, view);
}

bool borrow_row(PyObject *object, Py_ssize_t length, Py_buffer *view)
{
    return borrow_runs(object, 1, length, view);
}

static bool count_matches(Py_ssize_t found, Py_ssize_t count)
{
    if (found != count)
        PyErr_Format(PyExc_ValueError, "%zd weights cannot combine %zd rows", count, found);
    return found == count;
}

static bool rows_of_tuple(PyObject *tuple, Py_ssize_t count, Py_ssize_t length, struct rows *rows)
{
    if (!count_matches(PyTuple_Size(tuple), count))
        return false;
    for (Py_ssize_t i = 0; i < count; i++) {
        if (!borrow_row(PyTuple_GetItem(tuple, i), length, &rows->views[i]))
            return false;
        rows->view_count++;
        rows->starts[i] = rows->views[i].buf;
    }
    return true;
}

static bool rows_of_matrix(PyObject *matrix, Py_ssize_t count, Py_ssize_t length, struct rows *rows)
{
    Py_buffer *view = rows->views;
    if (!borrow_runs(matrix, 2, length, view))
        return false;
    rows->view_count++;
    if (!count_matches(view->shape[0], count))
        return false;
    Py_ssize_t stride = view->strides ? view->strides[0] : length;
    for (Py_ssize_t i = 0; i < count; i++)
        rows->starts[i] = (const uint8_t *)view->buf + i * stride;
    return true;
}

bool borrow_rows(PyObject *object, Py_ssize_t count, Py_ssize_t length, struct rows *rows)
{
    bool is_tuple = PyTuple_Check(object);
    rows->starts = PyMem_Calloc((size_t)count, sizeof *rows->starts);
    rows->views = PyMem_Calloc(is_tuple ? (size_t)count : 1, sizeof *rows->views);
    rows->view_count = 0;
    if (!rows->starts || !rows->views)
        PyErr_NoMemory();
    else if ((is_tuple ? rows_of_tuple : rows_of_matrix)(object, count, length, rows))
        return true;
    release_rows(rows);
    return false;
}

void release_rows(struct rows *rows)
{
    while (rows->view_count)
        PyBuffer_Release(&rows->views[--rows->view_count]);
    PyMem_Free(rows->views);
    PyMem_Free((void *)rows->starts);
}
