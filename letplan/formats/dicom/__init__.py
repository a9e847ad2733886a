"""DICOM in (CT, RT Structure Set, RT Ion Plan) and out (those and RT Dose)."""
