"""Work of several steps: conversion by extension, self-calibration, recipes and archives."""
